"""OCSP stapling (A_15888), with a CA of the test's own in place of a public one."""

import functools
from datetime import UTC, datetime, timedelta

import attrs
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp
from cryptography.x509.oid import AuthorityInformationAccessOID
from twisted.internet import reactor
from twisted.internet.protocol import Factory, Protocol
from twisted.protocols.tls import TLSMemoryBIOFactory

from kimfd.epa.gateway.stapling import LONGEST_PAUSE, SHORTEST_PAUSE, Stapler, StaplingSettings
from kimfd.fetch import FetchError, Response
from kimfd.pki.identity import Identity
from kimfd.pki.issuer import CertificateAuthority, KeyType, distinguished_name, generate_key
from kimfd.pki.tls import SESSION_LIFETIME, ClientCertificate, ServerTLS
from kimfd.sandbox.trust.responder import certify_responder
from kimfd.settings import SettingError
from tests.support.clients import run
from tests.support.hosts import HostCase, eventually, scratch
from tests.support.needs import program

HOUR, DAY = 3600, 86400
AIA = "http://ocsp.ca.invalid/"
VALIDITY = datetime(2020, 1, 1, tzinfo=UTC), datetime(2090, 1, 1, tzinfo=UTC)
Status = ocsp.OCSPCertStatus


@functools.cache
def authority(name="Web CA"):
    return CertificateAuthority.create(distinguished_name(name, "Test"), KeyType.P256, VALIDITY)


@functools.cache
def server(key_type=KeyType.P256, url=AIA):
    key, ca = generate_key(key_type), authority().identity
    name = distinguished_name("localhost", "Test")
    draft = x509.CertificateBuilder(
        ca.certificate.subject, name, key.public_key(), x509.random_serial_number(), *VALIDITY
    )
    if url:
        location = x509.UniformResourceIdentifier(url)
        access = x509.AccessDescription(AuthorityInformationAccessOID.OCSP, location)
        draft = draft.add_extension(x509.AuthorityInformationAccess([access]), critical=False)
    return Identity(draft.sign(ca.key, hashes.SHA256()), key, (ca.certificate,))


def delegate(ca, validity=VALIDITY):
    key, name = generate_key(KeyType.P256), distinguished_name("Responder", "Test")
    return Identity(certify_responder(ca, key.public_key(), name, validity), key)


class StaplingCase(HostCase):
    """It is the fetcher too, so no request leaves the process."""

    def setUp(self):
        HostCase.setUp(self)
        self.answers = {}
        self.asked = []

    async def fetch(self, method, url, *, body, **limits):
        self.asked.append(url)
        answer = self.answers.get(ocsp.load_der_ocsp_request(body).serial_number)
        if answer is None:
            raise FetchError("no route")
        return Response(200, answer)

    def stapler(self, *identities, **settings):
        return Stapler(identities or [server()], StaplingSettings(**settings), self, self.clock)

    def answer(self, about=None, *, status=Status.GOOD, age=DAY, left=6 * DAY, signer=None):
        """Signed in advance, as a public CA does it."""
        now, signer = (
            datetime.fromtimestamp(self.clock.seconds(), UTC),
            signer or authority().identity,
        )
        builder = ocsp.OCSPResponseBuilder().add_response(
            *((about or server()).certificate, authority().certificate, hashes.SHA1(), status),
            this_update=now - timedelta(seconds=age),
            next_update=None if left is None else now + timedelta(seconds=left),
            revocation_time=now if status is Status.REVOKED else None,
            revocation_reason=None,
        )
        builder = builder.responder_id(ocsp.OCSPResponderEncoding.HASH, signer.certificate)
        if signer != authority().identity:
            builder = builder.certificates([signer.certificate])
        return builder.sign(signer.key, hashes.SHA256()).public_bytes(Encoding.DER)

    async def stapled(self, stapler, answer):
        """What is stapled once the responder has given this answer."""
        self.answers[server().certificate.serial_number] = answer
        self.pause = await stapler.refresh()
        return stapler.answer_for(server().certificate)


class StaplerTests(StaplingCase):
    async def test_the_issuer_or_its_delegate_may_sign(self):
        for signer in (authority().identity, delegate(authority())):
            stapler, answer = self.stapler(), self.answer(signer=signer)
            self.assertEqual(stapler.answer_for(server().certificate), b"")
            self.assertEqual(await self.stapled(stapler, answer), answer)
            self.assertEqual((self.pause, stapler.warnings), (LONGEST_PAUSE, []))
        self.assertEqual(self.asked, [AIA, AIA])

    async def test_what_is_not_stapled(self):
        good = self.answer()
        expired = VALIDITY[0], VALIDITY[0] + timedelta(days=1)
        try_later = ocsp.OCSPResponseBuilder.build_unsuccessful(ocsp.OCSPResponseStatus.TRY_LATER)
        for answer, cause in [
            (None, "no route"),
            (b"<html>", "not OCSP"),
            (try_later.public_bytes(Encoding.DER), "try_later"),
            (good[:-1] + bytes([good[-1] ^ 1]), "signature does not hold"),
            (self.answer(signer=server()), "signer is not"),
            (self.answer(signer=delegate(authority("Other CA"))), "signer is not"),
            (self.answer(signer=delegate(authority(), expired)), "signer expired"),
            (self.answer(server(url=None)), "not about exactly"),
            (self.answer(left=0), "holds only"),
            (self.answer(age=-HOUR), "holds only"),
            (self.answer(left=None), "holds only"),
            (self.answer(status=Status.UNKNOWN), "unknown"),
            (self.answer(status=Status.REVOKED), "revoked"),
        ]:
            del self.log[:]
            self.assertEqual(await self.stapled(self.stapler(), answer), b"", cause)
            self.assertEqual(self.pause, SHORTEST_PAUSE)
            self.assertTrue(self.logged(cause), self.log)

    async def test_an_answer_outlasts_an_outage_but_not_its_time(self):
        for options, kept in [({"left": 1000}, 1000), ({"age": 3 * HOUR, "left": None}, HOUR)]:
            stapler, answer = self.stapler(), self.answer(**options)
            await self.stapled(stapler, answer)
            self.assertEqual(self.pause, kept / 2)
            self.clock.advance(kept - 1)
            self.assertEqual(await self.stapled(stapler, None), answer)
            self.clock.advance(1)
            self.assertEqual(stapler.answer_for(server().certificate), b"")

    async def test_a_revocation_ends_it_and_an_older_answer_does_not_undo_that(self):
        stapler, good = self.stapler(), self.answer()
        self.assertEqual(await self.stapled(stapler, good), good)
        for answer in (self.answer(status=Status.REVOKED, age=0), good):
            self.assertEqual(await self.stapled(stapler, answer), b"")

    async def test_the_settings_stand_in_for_the_address_and_the_chain(self):
        file = scratch(self) / "issuers.pem"
        issuers = authority("Other CA"), authority()
        file.write_bytes(b"".join(ca.certificate.public_bytes(Encoding.PEM) for ca in issuers))
        bare, answer = attrs.evolve(server(), chain=()), self.answer()
        stapler = self.stapler(bare, url="http://forwarder.invalid/", issuer=file)
        self.assertEqual(await self.stapled(stapler, answer), answer)
        self.assertEqual(self.asked, ["http://forwarder.invalid/"])

    async def test_without_issuer_or_address_it_warns(self):
        for identity, advice in [
            (attrs.evolve(server(), chain=()), "set issuer"),
            (server(url=None), "set url"),
            (server(url="ldap://ca.invalid/"), "set url"),
        ]:
            stapler = self.stapler(identity)
            [warning] = stapler.warnings
            self.assertIn(advice, warning)
            self.assertEqual((await stapler.refresh(), self.asked), (LONGEST_PAUSE, []))

    def test_unusable_settings(self):
        for key, value in [("url", "ocsp.ca.invalid"), ("issuer", scratch(self) / "none.pem")]:
            self.assertEqual(self.assertRaises(SettingError, self.stapler, **{key: value}).key, key)


class HandshakeTests(StaplingCase):
    async def s_client(self, tls, key):
        factory = TLSMemoryBIOFactory(tls, False, Factory.forProtocol(Protocol))
        port = reactor.listenTCP(0, factory, interface="127.0.0.1")
        address = f"127.0.0.1:{port.getHost().port}"
        options = "-connect", address, "-status", "-cipher", f"ECDHE-{key}-AES128-GCM-SHA256"
        result = await run(program("openssl"), "s_client", *options)
        await port.stopListening()
        await eventually(lambda: not factory.protocols)
        return result.stdout.decode()

    async def test_openssl_sees_the_answer_for_the_certificate_it_got(self):
        identities = {"RSA": server(KeyType.RSA), "ECDSA": server()}
        stapler = self.stapler(*identities.values())
        tls = ServerTLS(
            list(identities.values()), self.clock, ClientCertificate.UNWANTED, stapler.answer_for
        )
        shown = await self.s_client(tls, "RSA")
        self.assertIn("OCSP response: no response sent", shown)
        self.assertIn("Cipher is ECDHE-RSA", shown)
        self.answers = {i.certificate.serial_number: self.answer(i) for i in identities.values()}
        await stapler.refresh()
        for key, identity in identities.items():
            shown = await self.s_client(tls, key)
            self.assertIn("Cert Status: good", shown)
            self.assertRegex(shown, f"Serial Number: 0?{identity.certificate.serial_number:X}")
            self.clock.advance(SESSION_LIFETIME)  # the next handshake has a new context
