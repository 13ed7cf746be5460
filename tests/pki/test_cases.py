"""Every row of cases.tsv gives what gemSpec_PKI prescribes."""

from datetime import datetime, timedelta

from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.ocsp.messages import check_response
from kimfd.pki.tsl import rules
from kimfd.pki.tuc018 import check_certificate, ocsp_url
from tests.support.cases import certificate, data, one_test_per_case, verified_list


@one_test_per_case()
class GematikCasesTests(SynchronousTestCase):
    def judge(self, case):
        return getattr(self, "judge_" + case["kind"].replace("-", "_"))(case)

    def judge_cert(self, case):
        subject = certificate(case["file"])
        checked = check_certificate(subject, case.trust_list, [case.profile], case.now)
        self.assertRegex(ocsp_url(checked.issuer), "^http://")
        case.assert_holder(self, checked.holder)

    def judge_tsl_signer(self, case):
        rules.check_signer(certificate(case["file"]), certificate(case["anchor"]), case.now)

    def judge_tsl(self, case):
        trust_list = verified_list(case["file"], case["anchor"], case.now)
        current = case.params.get("current_id", ""), int(case.params.get("current_seq", 0))
        if not rules.is_successor(trust_list, *current):
            return "unchanged"
        grace = timedelta(days=int(case.params.get("grace_days", 0)))
        warning = rules.check_validity(trust_list, case.now, grace)
        return warning and str(warning.code.value)

    def judge_anchor_change(self, case):
        change = rules.announced_anchor(verified_list(case["file"], case["anchor"], case.now))
        self.assertIsNotNone(change)
        if case.params:
            self.assertEqual(change.certificate, certificate(case.params["new_anchor"]))
            self.assertEqual(change.active_from, datetime.fromisoformat(case.params["active_from"]))

    def judge_ocsp(self, case):
        subject, trust_list = certificate(case.params["subject"]), case.trust_list
        [issuer] = trust_list.authorities_named(subject.issuer)
        status = check_response(
            data(case["file"]).read_bytes(),
            subject,
            issuer.certificate,
            trust_list.responders,
            case.now,
            needs_cert_hash=True,
        )
        self.assertIsNone(status.refusal)
