"""The settings of `[issuer]`, and the local CA."""

from datetime import timedelta

from zope.interface.verify import verifyObject

from kimfd.pki.cafile import CaFileVerifier
from kimfd.pki.identity import IdentityFiles
from kimfd.pki.issuer import KeyType
from kimfd.pki.issuing import IIssuer, IssuerError
from kimfd.pki.verifier import CLIENT_MODULE, identify
from kimfd.sandbox.trust.register import Register
from kimfd.settings import SettingError
from tests.support.hosts import client_module, pki
from tests.support.issuers import (
    IssuerCase,
    another_authority,
    certify,
    days,
    local_section,
    some_key,
)

URL = "http://127.0.0.1:1/"


class SettingsTests(IssuerCase):
    def test_making_an_issuer_changes_nothing(self):
        before = list(self.folder.iterdir())
        self.assertTrue(verifyObject(IIssuer, self.issuer(local=local_section(register="r"))))
        self.assertTrue(verifyObject(IIssuer, self.issuer(cmp=self.cmp_section(URL))))
        self.assertEqual(list(self.folder.iterdir()), before)

    def test_a_mistake_is_named_with_its_key(self):
        (self.folder / "short").write_text("1234\n")
        leaf = {"cert": str(client_module().cert), "key": str(client_module().key)}
        local, cmp = local_section(), self.cmp_section(URL)
        for table, complaint in [
            ({}, "needs either"),
            ({"local": local, "cmp": cmp}, "needs either"),
            ({"local": local, "key_type": "p-256"}, "key_type: .*did you mean p256"),
            ({"local": leaf}, "local.cert: .*not a CA certificate"),
            ({"local": {**local, "key": "none"}}, "local.key: cannot read"),
            ({"local": {**local, "organization": "ä" * 33}}, "local.organization: must have"),
            ({"cmp": {**cmp, "url": "ftp://127.0.0.1/"}}, "cmp.url: expected"),
            ({"cmp": {**cmp, **leaf}}, "cmp: needs either"),
            ({"cmp": {"url": URL, "ca": "ca"}}, "cmp: needs either"),
            ({"cmp": {**cmp, "reference": ""}}, "cmp.reference: is missing"),
            ({"cmp": {**cmp, "ca": leaf["cert"]}}, "cmp.ca: .*not a CA certificate"),
            ({"cmp": {**cmp, "signers": "none"}}, "cmp.signers: cannot read"),
            ({"cmp": {**cmp, "secret_file": "none"}}, "cmp.secret_file: cannot read"),
            ({"cmp": {**cmp, "secret_file": "short"}}, "cmp.secret_file: .*at least 12"),
        ]:
            with self.assertRaisesRegex(SettingError, complaint):
                self.issuer(**table)

    def test_an_error_is_one_printable_line(self):
        self.assertEqual(str(IssuerError("a\r\n b\x1b[0m")), "a b?[0m")
        self.assertEqual(len(str(IssuerError("x" * 9999))), 400)


class LocalTests(IssuerCase):
    async def test_each_kind_of_key_gets_in_as_a_client_module(self):
        issuer = self.issuer(local=local_section(organization="Anbieter", validity="30d"))
        verifier = CaFileVerifier([pki().certificate], self.clock)
        for key in map(some_key, KeyType):
            certificate, *chain = await issuer.issue(key, "Praxis#CM")
            peer = await identify(verifier, certificate, [CLIENT_MODULE])
            self.assertEqual((peer.party, chain), (CLIENT_MODULE, [pki().certificate]))
            self.assertEqual(certificate.public_key(), key.public_key())
            self.assertEqual(certificate.subject.rfc4514_string(), "CN=Praxis#CM,O=Anbieter,C=DE")
            lifetime = certificate.not_valid_after_utc - certificate.not_valid_before_utc
            self.assertEqual(lifetime, timedelta(days=30, minutes=5))

    async def test_the_responder_learns_of_issue_and_revocation(self):
        (self.folder / "ca.pem").write_bytes(pki().ca_bundle.read_bytes())
        issuer, register = self.issuer(local=local_section(register=".")), Register(self.folder)
        certificate, _ = await issuer.issue(some_key(), "Praxis#CM")
        serial = certificate.serial_number
        self.assertIsNone(register.look_up(serial).revoked_at)
        await issuer.revoke(certificate)
        first = register.look_up(serial).revoked_at
        await issuer.revoke(certificate)
        self.assertEqual((self.folder / "revoked" / f"{serial:x}").read_bytes(), b"")
        self.assertEqual(register.look_up(serial).revoked_at, first)

    async def test_a_revocation_that_would_have_no_effect_fails(self):
        own, foreign = certify(some_key()), certify(some_key(), authority=another_authority())
        await self.assertFails(self.issuer(local=local_section()).revoke(own), "register")
        issuer = self.issuer(local=local_section(register="register"))
        await self.assertFails(issuer.revoke(foreign), "another CA")

    async def test_no_certificate_is_issued_past_the_register(self):
        issuer = self.issuer(local=local_section(register="secret"))
        await self.assertFails(issuer.issue(some_key(), "x"), "cannot write to the register")

    async def test_no_certificate_outlasts_its_ca(self):
        files = IdentityFiles(self.folder / "ca.pem", self.folder / "ca.key")
        another_authority(days(-1, 2)).identity.save(files)
        issuer = self.issuer(local={"cert": "ca.pem", "key": "ca.key"})
        certificate, authority = await issuer.issue(some_key(), "x")
        self.assertEqual(certificate.not_valid_after_utc, authority.not_valid_after_utc)
        self.clock.advance(3 * 86400)
        await self.assertFails(issuer.issue(some_key(), "x"), "local CA expired")
