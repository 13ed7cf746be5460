"""The CMP client against the mock server of `openssl cmp`."""

import socket

from twisted.internet.defer import Deferred

from kimfd.pki.identity import IdentityFiles
from kimfd.pki.issuer import KeyType
from kimfd.pki.issuing.cmp import asn1
from kimfd.pki.issuing.cmp.client import MAX_POLLS
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_FD_TLS_C
from tests.support.hosts import client_module, eventually, pki
from tests.support.issuers import IssuerCase, another_authority, ca_files, certify, days, some_key


class MockServerTests(IssuerCase):
    def setUp(self):
        IssuerCase.setUp(self)
        self.key = some_key()
        self.certificate = certify(self.key)
        self.sent = []
        fetch = self.fetcher.fetch

        def record(method, url, **options):
            self.sent.append(asn1.PKIMessage.load(options["body"])["body"])
            return fetch(method, url, **options)

        self.fetcher.fetch = record

    async def client(self, *options, signer=None, **keys):
        self.sent.clear()
        url = await self.mock_ca(self.certificate, *options, signer=signer)
        return self.issuer(cmp=self.cmp_section(url, signed=signer is not None, **keys))

    def issue(self, issuer):
        return Deferred.fromCoroutine(issuer.issue(self.key, "Praxis#CM"))

    async def assertIssued(self, issuing, *requests):
        self.assertEqual(await issuing, [self.certificate, pki().certificate])
        self.assertEqual([body.name for body in self.sent], list(requests))

    async def test_a_shared_secret_and_each_kind_of_key(self):
        for self.key in map(some_key, KeyType):
            self.certificate = certify(self.key)
            await self.assertIssued(self.issue(await self.client()), "cr", "certConf")

    async def test_signatures(self):
        issuer = await self.client(signer=ca_files())
        await self.assertIssued(self.issue(issuer), "cr", "certConf")

    async def test_only_a_named_signer_speaks_for_the_ca(self):
        signer = client_module()
        await self.assertFails(self.issue(await self.client(signer=signer)), "trusted signer")
        issuer = await self.client(signer=signer, signers=str(signer.cert))
        await self.assertIssued(self.issue(issuer), "cr", "certConf")

    async def test_implicit_confirmation(self):
        await self.assertIssued(self.issue(await self.client("-grant_implicitconf")), "cr")

    async def test_polling_waits_as_long_as_it_is_told(self):
        issuing = self.issue(await self.client("-poll_count", "2", "-check_after", "7"))
        (pause,) = await eventually(self.clock.getDelayedCalls)
        self.assertEqual(pause.getTime() - self.clock.seconds(), 7)
        self.clock.advance(7)
        await self.assertIssued(issuing, "cr", "pollReq", "pollReq", "certConf")

    async def test_polling_is_bounded_in_time_and_number(self):
        for check_after, polls in (("31", 1), ("0", MAX_POLLS)):
            issuer = await self.client("-poll_count", "99", "-check_after", check_after)
            await self.assertFails(self.issue(issuer), "ready in time")
            self.assertEqual(len(self.sent), 1 + polls)

    async def test_closing_ends_the_wait(self):
        issuer = await self.client("-poll_count", "2", "-check_after", "7")
        issuing = self.issue(issuer)
        await eventually(self.clock.getDelayedCalls)
        issuer.close()
        await self.assertFails(issuing, "stopping")
        await self.assertFails(issuer.revoke(self.certificate), "stopping")
        self.assertEqual(self.clock.getDelayedCalls(), [])

    async def test_a_rejection_and_an_error_give_their_cause(self):
        issuer = await self.client("-pkistatus", "2", "-failure", "19", "-statusstring", "no\nway")
        await self.assertFails(self.issue(issuer), "rejection, badCertTemplate: no way")
        await self.assertFails(self.issue(await self.client("-send_error")), "reports an error")

    async def test_a_reply_with_wrong_protection(self):
        await self.assertFails(self.issue(await self.client("-send_unprotected")), "not protected")
        stranger = IdentityFiles(self.folder / "cert", self.folder / "key")
        another_authority().identity.save(stranger)
        await self.assertFails(self.issue(await self.client(signer=stranger)), "trusted signer")
        (self.folder / "secret").write_text("not what the CA knows")
        issuer = await self.client("-accept_unprotected")
        await self.assertFails(self.issue(issuer), "does not fit our secret")

    async def test_an_unusable_certificate_is_turned_down(self):
        for certificate, cause in [
            (certify(some_key(KeyType.BRAINPOOL)), "for another key"),
            (certify(self.key, C_FD_TLS_C), "the type is not C.CM.TLS-CS"),
            (certify(self.key, role=Role.FACHDIENST), "lacks the role"),
            (certify(self.key, validity=days(-2, -1)), "expired"),
            (certify(self.key, validity=days(1, 2)), "not valid before"),
            (certify(self.key, authority=another_authority()), "not among the trusted CAs"),
        ]:
            self.certificate = certificate
            await self.assertFails(self.issue(await self.client()), cause)
            verdict = self.sent[-1].chosen[0]["status"]["status"].native
            self.assertEqual(asn1.STATUSES[verdict], "rejection")

    async def test_the_cas_clock_may_be_a_minute_ahead(self):
        self.certificate = certify(self.key, validity=days(1 / 1440, 1))
        await self.assertIssued(self.issue(await self.client()), "cr", "certConf")

    async def test_revocation(self):
        for signer in (None, ca_files()):
            issuer = await self.client(signer=signer)
            await issuer.revoke(self.certificate)
            (reason,) = self.sent[0].chosen[0]["extensions"].native
            self.assertEqual(reason["extn_value"], "key_compromise")
            await self.assertFails(issuer.revoke(certify(self.key)), "has not revoked")

    async def test_a_refused_revocation_fails_unless_it_is_a_second_one(self):
        issuer = await self.client("-pkistatus", "2", "-failure", "23")
        await self.assertFails(issuer.revoke(self.certificate), "notAuthorized")
        issuer = await self.client("-pkistatus", "2", "-failure", "10")
        self.assertIsNone(await issuer.revoke(self.certificate))

    async def test_a_ca_that_is_down_or_elsewhere(self):
        with socket.socket() as closed:
            closed.bind(("127.0.0.1", 0))
            section = self.cmp_section(f"http://127.0.0.1:{closed.getsockname()[1]}/")
            await self.assertFails(self.issue(self.issuer(cmp=section)), "cannot reach the CA")
        section = self.cmp_section(await self.mock_ca(self.certificate) + "elsewhere")
        await self.assertFails(self.issue(self.issuer(cmp=section)), "HTTP status 404")
