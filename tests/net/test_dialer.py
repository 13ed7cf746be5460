"""Outgoing links, against servers on Python's ssl."""

import socket
import ssl

from twisted.internet.endpoints import connectProtocol
from twisted.internet.protocol import Protocol
from twisted.internet.threads import deferToThread

from kimfd.pki.errors import Refused
from kimfd.pki.issuer import KeyType
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CM_TLS_CS, C_FD_TLS_S
from kimfd.pki.verifier import PROVIDER_SERVER
from kimfd.sandbox import identities
from tests.support.hosts import DOMAIN, OTHER_DOMAIN, HostCase, eventually, pki
from tests.support.trust import certificate_of


class Hello(Protocol):
    def connectionMade(self):
        self.transport.write(b"hello")
        self.transport.loseConnection()

    def connectionLost(self, reason):
        self.connected = False


class DialerTests(HostCase):
    async def dial(self, served, visits=1, curve=None):
        """The outcome for us, and for each visit what the server saw."""
        host = (await self.provider()).host
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pki().ca_bundle)
        context.verify_mode = ssl.CERT_REQUIRED
        for files in served:
            context.load_cert_chain(files.cert, files.key)
        if curve:
            context.set_ecdh_curve(curve)
        server = socket.create_server(("127.0.0.1", 0))
        server.settimeout(20)
        self.addCleanup(server.close)

        def visit():
            try:
                with context.wrap_socket(server.accept()[0], server_side=True) as tls:
                    serial = int(tls.getpeercert()["serialNumber"], 16)
                    return tls.cipher()[0].split("-")[1], serial, tls.recv(100)
            except ssl.SSLError as error:
                return error.reason

        seen = deferToThread(lambda: [visit() for _ in range(visits)])
        port, verifier = server.getsockname()[1], host.verifiers["ca-file"]
        endpoint = host.dialer.verified("127.0.0.1", port, verifier, [PROVIDER_SERVER])
        try:
            outcome = await connectProtocol(endpoint, Hello())
            await eventually(lambda: not outcome.connected)
        except Refused as refusal:
            outcome = str(refusal)
        return outcome, await seen

    def ours(self, key):
        return certificate_of(identities.client(pki(), DOMAIN, key)).serial_number

    async def test_ecc_is_preferred(self):
        served = [identities.server(pki(), OTHER_DOMAIN, key) for key in ("ecc", "rsa")]
        _, seen = await self.dial(served, curve="brainpoolP256r1")
        self.assertEqual(seen, [("ECDSA", self.ours("ecc"), b"hello")])

    async def test_rsa_for_a_server_without_brainpool(self):
        _, seen = await self.dial([identities.server(pki(), OTHER_DOMAIN, "rsa")], visits=2)
        self.assertEqual(seen[1], ("RSA", self.ours("rsa"), b"hello"))

    async def test_a_wrong_server_gets_an_alert_and_nothing_else(self):
        for name, profile, role, host, cause in [
            ("other-host", C_FD_TLS_S, Role.FACHDIENST, "x.example", "not for the host 127.0.0.1"),
            ("other-role", C_FD_TLS_S, Role.DIRECTORY, "127.0.0.1", "no role that is admitted"),
            ("other-type", C_CM_TLS_CS, Role.FACHDIENST, "127.0.0.1", "1018 CERT_TYPE_MISMATCH"),
        ]:
            served = pki().identity(
                name, profile, KeyType.P256, common_name=host, role=role, hosts=[host]
            )
            refusal, [seen] = await self.dial([served])
            self.assertIn(cause, refusal)
            self.assertIn("ALERT", seen)
