"""Which certificates each side shows and takes."""

import base64
import socket
import ssl

from cryptography import x509
from cryptography.hazmat.primitives.serialization import pkcs12
from cryptography.x509.oid import ExtendedKeyUsageOID
from twisted.internet.threads import deferToThread

from kimfd.pki.identity import Identity, IdentityFiles
from kimfd.sandbox import identities
from tests.conformance.kim.case import LISTENER, KIMCase
from tests.conformance.marks import shows
from tests.support.clients import s_client, tls_context
from tests.support.hosts import (
    ALICE,
    DORA,
    OTHER_DOMAIN,
    PASSWORD,
    client_module,
    pki,
    provider_identity,
    scratch,
)
from tests.support.manager import CARD
from tests.support.web import b64, basic

FD_TLS_S, CM_TLS_CS = "1.2.276.0.76.4.169", "1.2.276.0.76.4.175"
PORTS = ("smtp", "pop3", "kas", "account_manager")


def policies(certificate):
    extension = certificate.extensions.get_extension_for_class(x509.CertificatePolicies)
    return [policy.policy_identifier.dotted_string for policy in extension.value]


class PortTests(KIMCase):
    @shows("KOM-LE-A_2143", "KOM-LE-A_2141", "KOM-LE-A_2162", "A_20064", "A_19377")
    async def test_no_port_speaks_before_tls_and_there_is_no_starttls(self):
        await self.start(kas=LISTENER)
        requests = [
            "EHLO desk\r\nSTARTTLS\r\n",
            "CAPA\r\nSTLS\r\n",
            *["GET / HTTP/1.0\r\n\r\n"] * 2,
        ]
        for name, request in zip(PORTS, requests, strict=True):
            with socket.create_connection(("127.0.0.1", self.server.port(name)), 60) as tcp:
                tcp.sendall(request.encode())
                answer = await deferToThread(tcp.recv, 1)
            self.assertIn(answer, (b"", b"\x15"), "nothing, or a TLS alert")
        smtp, pop3 = await self.server.smtp(), await self.server.pop3()
        self.assertNotIn("STARTTLS", await smtp.expect("EHLO desk", "250"))
        await smtp.expect("STARTTLS", "5")
        self.assertNotIn(b"STLS", await pop3.text("CAPA"))
        await pop3.expect("STLS", "-ERR")

    @shows("KOM-LE-A_2186", "KOM-LE-A_2162", "A_20064", "A_19377", "A_22420")
    async def test_each_port_shows_the_server_certificate_of_the_fachdienst(self):
        await self.start(kas=LISTENER)
        for name in PORTS:
            tls = (await self.server.connect(name)).socket
            shown = x509.load_der_x509_certificate(tls.getpeercert(binary_form=True))
            self.assertIn(FD_TLS_S, policies(shown))
            self.assertRegex(tls.cipher()[0], "^ECDHE-.*-GCM-")

    @shows("KOM-LE-A_2141", "KOM-LE-A_2228", "A_19377")
    async def test_only_the_certificate_of_a_client_module_reaches_an_account(self):
        await self.start(kas=LISTENER)
        for name in ("smtp", "pop3", "kas"):
            bare = self.server.connect(name, context=tls_context(pki().ca_bundle))
            await self.assertAlert(bare, "HANDSHAKE_FAILURE")
            with_card = self.server.connect(name, identities.card(pki(), CARD))
            await self.assertAlert(with_card, "UNSUPPORTED_CERT")
        for name in ("pop3", "kas"):
            await self.assertAlert(self.server.connect(name, provider_identity()), "UNSUPPORTED")
        await (await self.server.peer()).expect("AUTH LOGIN", "5")

    @shows("A_22420")
    async def test_account_limit_1_0_answers_only_a_client_module(self):
        await self.start()
        request = ("GET", "/AccountLimit/v1.0/limit", None, basic(ALICE, PASSWORD))
        for identity in (None, client_module("expired"), provider_identity()):
            await self.refused(self.http(*request, identity), 401, "certificate is required")
        await self.done(self.http(*request, client_module()), 200)

    @shows("A_17240")
    async def test_as_a_server_rsa_and_ecc_side_by_side(self):
        await self.start()
        for kind, groups, suite in (("rsa", "P-256", "RSA"), ("ecc", "brainpoolP256r1", "ECDSA")):
            for name, greeting in (("smtp", "220 mail."), ("pop3", "+OK ")):
                visit = (self.server.port(name), pki().ca_bundle, client_module(kind))
                output = await s_client(*visit, "-tls1_2", "-groups", groups)
                for expected in (greeting, f"ECDHE-{suite}-AES", "Verification: OK"):
                    self.assertIn(expected, output)

    @shows("A_17240")
    async def test_as_a_client_ecc_is_preferred(self):
        await self.start()
        context, suites = self.other.context, []
        ecc = identities.server(pki(), OTHER_DOMAIN, "ecc")
        context.load_cert_chain(ecc.cert, ecc.key)  # beside its RSA certificate
        context.set_ecdh_curve("brainpoolP256r1")
        context.options &= ~ssl.OP_CIPHER_SERVER_PREFERENCE

        class Watched(ssl.SSLSocket):
            def do_handshake(self):
                super().do_handshake()
                suites.append(self.cipher()[0])

        context.sslsocket_class = Watched
        await self.post(DORA)
        await self.relayed()
        self.assertEqual([suite.split("-")[1] for suite in suites], ["ECDSA"])


class ClientCertificateTests(KIMCase):
    async def create(self):
        wish = {"commonName": "Empfang", "certPassword": b64("p12 secret")}
        answer = await self.done(self.call("POST", "/cert", wish), 200)
        return base64.b64decode(answer.json["file"])

    @shows("A_18784", "A_19542", "KOM-LE-A_2302")
    async def test_a_registered_user_gets_a_fresh_key_under_the_password_of_the_request(self):
        await self.start()
        await self.refused(self.call("POST", "/cert", {}), 401)
        await self.register()
        files = [await self.create() for _ in range(2)]
        for wrong in (None, b"another", PASSWORD.encode()):
            self.assertRaises(ValueError, pkcs12.load_pkcs12, files[0], wrong)
        first, second = (pkcs12.load_pkcs12(file, b"p12 secret") for file in files)
        self.assertEqual(first.key.public_key(), first.cert.certificate.public_key())
        self.assertNotEqual(first.key.public_key(), second.key.public_key())
        self.assertIn(CM_TLS_CS, policies(first.cert.certificate))

    @shows("KOM-LE-A_2226", "KOM-LE-A_2227")
    async def test_the_certificate_opens_the_mail_server_and_can_serve_tls_too(self):
        await self.start()
        await self.register()
        key, certificate, _ = pkcs12.load_key_and_certificates(await self.create(), b"p12 secret")
        own = IdentityFiles(*[scratch(self) / "own.pem"] * 2)
        Identity(certificate, key).save(own)
        self.assertStarts(await (await self.server.connect("smtp", own)).reply(), "220")
        purposes = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
        self.assertIn(ExtendedKeyUsageOID.SERVER_AUTH, purposes)
