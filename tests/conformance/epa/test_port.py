"""The gateway's port: its certificate, TLS, its limit, and its environment."""

import ipaddress
import socket
import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from twisted.internet.threads import deferToThread

from kimfd.services import StartError
from tests.conformance.marks import shows
from tests.support.clients import TIMEOUT, tls_context
from tests.support.gateway import AUTHORIZED, DOCUMENTS, GatewayCase
from tests.support.hosts import eventually, scratch

EXTENDED, DOMAIN_ONLY = "2.23.140.1.1", "2.23.140.1.2.1"
PEM = serialization.Encoding.PEM


def web_identity(folder, policy):
    """It has nothing to do with the TI's CAs."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=epa.example.org")
    validity = now - timedelta(1), now + timedelta(1)
    draft = x509.CertificateBuilder(name, name, key.public_key(), 1, *validity)
    for extension in [
        x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]),
        x509.CertificatePolicies([x509.PolicyInformation(x509.ObjectIdentifier(policy), None)]),
    ]:
        draft = draft.add_extension(extension, critical=False)
    (folder / "cert").write_bytes(draft.sign(key, hashes.SHA256()).public_bytes(PEM))
    plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (folder / "key").write_bytes(key.private_bytes(PEM, *plain))
    return {name: str(folder / name) for name in ("cert", "key")}


class PortTests(GatewayCase):
    @shows("A_14776", "A_13879")
    async def test_it_shows_the_public_certificate_and_warns_of_one_that_is_not_ev(self):
        for policy, warnings in (EXTENDED, 0), (DOMAIN_ONLY, 1):
            public = web_identity(scratch(self), policy)
            await self.begin(epa={"environment": "PU"}, gateway={"certificates": [public]})
            self.context = tls_context(public["cert"])
            app = await self.app(AUTHORIZED)
            shown = x509.load_der_x509_certificate(app.socket.getpeercert(True))
            [found] = shown.extensions.get_extension_for_class(x509.CertificatePolicies).value
            self.assertEqual(found.policy_identifier.dotted_string, policy)
            self.assertEqual(len(self.logged("not Extended Validation")), warnings)

    @shows("A_14033")
    async def test_plain_http_gets_no_answer(self):
        def exchange():
            with socket.create_connection(("127.0.0.1", port), TIMEOUT) as plain:
                plain.sendall(b"POST /SGD1 HTTP/1.1\r\nHost: x\r\nContent-Length: 0\r\n\r\n")
                return plain.makefile("rb").read()

        await self.begin()
        port = self.server.port("gateway")
        self.assertNotIn(b"HTTP", await deferToThread(exchange))
        self.assertEqual(self.seen, [])
        app = await self.app()
        self.assertEqual((await app.post("/SGD1")).status, 200)
        self.assertIn(app.socket.version(), ("TLSv1.2", "TLSv1.3"))

    @shows("A_14030", "A_14016")
    async def test_a_full_gateway_takes_no_connection_and_serves_those_it_has(self):
        async def is_admitted():
            try:
                return await self.app()
            except (ConnectionError, ssl.SSLEOFError):  # at once, so that it tries elsewhere
                return False

        await self.begin(gateway={"max_connections": 2})
        first, second = await self.app(AUTHORIZED), await self.app()
        self.assertFalse(await is_admitted())
        self.assertEqual((await first.post(DOCUMENTS)).status, 200)
        second.socket.close()
        await eventually(is_admitted)

    @shows("A_14249")
    async def test_the_records_of_one_environment_never_serve_the_other(self):
        await self.begin()
        file = self.server.file
        file.write_text(file.read_text().replace('"RU/TU"', '"PU"'))
        with self.assertRaisesRegex(StartError, "the store belongs to RU/TU"):
            await self.server.restart()
