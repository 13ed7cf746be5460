from twisted.internet.defer import CancelledError, Deferred, fail, succeed
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.certificates import Holder
from kimfd.pki.errors import Code, Refused
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CM_TLS_CS, C_FD_TLS_C, C_FD_TLS_S
from kimfd.pki.verifier import CLIENT_MODULE, PROVIDER_CLIENT, Party, Peer, Roles, identify
from tests.pki.test_issuer import issue


class Answering:
    def __init__(self, answer):
        self.answer = answer

    def verify(self, certificate, profiles):
        return self.answer


class IdentifyTests(SynchronousTestCase):
    def identify(self, answer):
        parties = [CLIENT_MODULE, PROVIDER_CLIENT]
        return Deferred.fromCoroutine(identify(Answering(answer), issue(), parties))

    def test_type_and_role_give_the_party(self):
        for party in (CLIENT_MODULE, PROVIDER_CLIENT):
            holder = Holder.of(issue(party.profile, role=min(party.roles)), party.profile)
            peer = self.successResultOf(self.identify(succeed(holder)))
            self.assertEqual(peer, Peer(party, holder))

    def test_the_role_must_fit_the_type(self):
        for profile, role in (
            (C_CM_TLS_CS, None),
            (C_CM_TLS_CS, Role.FACHDIENST),
            (C_FD_TLS_C, Role.CLIENT_MODULE),
            (C_FD_TLS_C, Role.DIRECTORY),
            (C_FD_TLS_S, Role.FACHDIENST),
        ):
            holder = Holder.of(issue(profile, role=role), profile)
            failure = self.failureResultOf(self.identify(succeed(holder)), Refused)
            self.assertIn("no role that is admitted", failure.value.reason)

    def test_any_role_is_admitted_only_by_name_and_for_the_right_type(self):
        holder = Holder.of(issue(C_FD_TLS_C, role=Role.DIRECTORY), C_FD_TLS_C)
        self.assertTrue(Party("all", C_FD_TLS_C, Roles.ANY).admits(holder))
        self.assertFalse(Party("none", C_FD_TLS_C, frozenset()).admits(holder))
        self.assertFalse(Party("servers", C_FD_TLS_S, Roles.ANY).admits(holder))

    def test_a_refusal_passes_unchanged(self):
        refusal = Refused(Code.CERT_REVOKED, "since noon")
        self.assertIs(self.failureResultOf(self.identify(fail(refusal))).value, refusal)

    def test_failure_to_decide_is_a_logged_refusal(self):
        for answer in (fail(KeyError()), succeed(None), succeed(True), True):
            self.failureResultOf(self.identify(answer), Refused)
            self.assertEqual(len(self.flushLoggedErrors()), 1)

    def test_cancellation_passes(self):
        verdict = self.identify(Deferred())
        verdict.cancel()
        self.failureResultOf(verdict, CancelledError)
