from datetime import UTC, datetime, timedelta

from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.errors import Code, Refused
from kimfd.pki.profiles import C_TSL_SIG
from kimfd.pki.tsl import rules
from kimfd.pki.tsl.model import AnchorChange, TrustList
from kimfd.pki.tsl.reader import read_list
from tests.pki.test_issuer import DAY, NOW, authority, issue
from tests.support import cases
from tests.support.lists import ANCHOR, URL, signed_list

SECOND = timedelta(seconds=1)
NEXT = authority("next anchor").certificate


class SignerTests(SynchronousTestCase):
    def test_an_anchor_of_the_same_name_with_another_key(self):
        signer = issue(C_TSL_SIG, ca=authority("anchor"))
        refusal = self.assertRaises(Refused, rules.check_signer, signer, ANCHOR.certificate, NOW)
        self.assertEqual(refusal.code, Code.CERTIFICATE_NOT_VALID_MATH)
        self.assertIn("not issued by the trust anchor", refusal.reason)

    def test_the_anchor_expires_too(self):
        signer, later = issue(C_TSL_SIG, ca=ANCHOR, validity=(NOW, NOW + 99 * DAY)), NOW + 10 * DAY
        refusal = self.assertRaises(Refused, rules.check_signer, signer, ANCHOR.certificate, later)
        self.assertRegex(str(refusal), "^1021 .*: trust anchor expired")


class ValidityTests(SynchronousTestCase):
    def test_both_ends_count_as_inside(self):
        trust_list = TrustList("id", 7, NOW)
        self.assertIsNone(rules.check_validity(trust_list, NOW, 0 * DAY))
        for now in (NOW + SECOND, NOW + DAY):
            self.assertEqual(rules.check_validity(trust_list, now, DAY).code, 1008)
        refusal = self.assertRaises(Refused, rules.check_validity, trust_list, now + SECOND, DAY)
        self.assertRegex(str(refusal), "^1009 .*number 7 expired on 2030-06-01 00:00:00 UTC")

    def test_the_end_of_the_calendar(self):
        trust_list = TrustList("id", 7, datetime.max.replace(tzinfo=UTC))
        self.assertIsNone(rules.check_validity(trust_list, NOW, 30 * DAY))


class AnnouncementTests(SynchronousTestCase):
    def announcing(self, certificate, active_from):
        return read_list(signed_list(new_anchor=(certificate, active_from)))

    def test_none(self):
        self.assertIsNone(rules.announced_anchor(read_list(signed_list())))

    def test_one(self):
        trust_list = self.announcing(NEXT, NOW + DAY)
        change = rules.announced_anchor(trust_list)
        self.assertEqual(change, AnchorChange(NEXT, NOW + DAY, URL + "/ocsp"))
        self.assertEqual(trust_list.authorities_named(NEXT.subject), ())

    def test_it_must_be_valid_when_it_takes_over(self):
        for active_from in (NOW - 10 * DAY, NOW + 10 * DAY):
            trust_list = self.announcing(NEXT, active_from)
            refusal = self.assertRaises(Refused, rules.announced_anchor, trust_list)
            self.assertEqual(refusal.code, Code.CERTIFICATE_NOT_VALID_TIME)

    def test_it_must_be_a_ca(self):
        refusal = self.assertRaises(Refused, rules.announced_anchor, self.announcing(issue(), NOW))
        self.assertEqual(refusal.code, Code.TSL_SIG_CERT_EXTRACTION_ERROR)

    def test_an_unreadable_one_still_counts_as_a_second(self):
        trust_list = TrustList("id", 7, NOW, announcements=(None, AnchorChange(NEXT, NOW, None)))
        refusal = self.assertRaises(Refused, rules.announced_anchor, trust_list)
        self.assertEqual(refusal.code, Code.MULTIPLE_TRUST_ANCHOR)


class SignerAddressTests(SynchronousTestCase):
    def test_gematiks_lists_name_the_present_and_the_next_anchor(self):
        trust_list = cases.parsed_list("tsl/ecc_TSL_TAchange.xml")
        for name in ("anchors/GEM.TSL-CA51.pem", "anchors/GEM.TSL-CA52.pem"):
            url = rules.signer_ocsp_url(trust_list, cases.certificate(name))
            self.assertEqual(url.rpartition("/")[2], "420010")

    def test_the_name_alone_is_not_enough(self):
        trust_list = read_list(signed_list(new_anchor=(NEXT, NOW)))
        self.assertEqual(rules.signer_ocsp_url(trust_list, ANCHOR.certificate), URL + "/ocsp")
        self.assertIsNone(rules.signer_ocsp_url(trust_list, authority("anchor").certificate))
