"""The trust list and OCSP, as the peers of the mail server feel them."""

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from kimfd.pki.identity import IdentityFiles
from kimfd.sandbox import identities
from kimfd.sandbox.pki import SandboxPKI
from tests.conformance.marks import shows
from tests.support.hosts import HostCase, client_module, provider_identity, scratch
from tests.support.trust import DAY, TrustWorld, certificate_of

LISTS = ("/tsl/TSL.xml", "/tsl-backup/TSL.xml")


class TrustTests(HostCase):
    def setUp(self):
        super().setUp()
        self.world = TrustWorld(self)
        self.world.know(certificate_of(client_module()))

    async def start(self, **settings):
        verifiers = {"tsl": self.world.settings(**settings)}
        self.server = await self.provider(verifiers=verifiers, smtp={"verifier": "tsl"})
        await self.advance(0)

    async def advance(self, seconds):
        del self.world.requests[:], self.log[:]
        self.clock.advance(seconds)
        await self.server.host.verifiers["tsl"].updates.idle()

    def forged(self, files):
        """With one bit of the signature changed."""
        der = certificate_of(files).public_bytes(Encoding.DER)
        forged = x509.load_der_x509_certificate(der[:-1] + bytes([der[-1] ^ 1]))
        file = scratch(self) / "forged.pem"
        file.write_bytes(forged.public_bytes(Encoding.PEM))
        return IdentityFiles(file, files.key)

    @shows("KOM-LE-A_2144", "KOM-LE-A_2231")
    async def test_issuer_signature_time_and_status_of_a_client_certificate(self):
        await self.start(ocsp_grace_period="0s")
        stranger = identities.client(SandboxPKI(scratch(self)), "b.kim.telematik", "rsa")
        await self.assertAlert(self.server.connect("smtp", stranger), "UNKNOWN_CA")
        await self.assertAlert(self.server.connect("smtp", client_module("expired")), "EXPIRED")
        for files in (client_module(), provider_identity()):
            self.world.know(certificate_of(files))
            await self.assertAlert(self.server.connect("smtp", self.forged(files)), "BAD_CERT")
            self.assertStarts(await (await self.server.connect("smtp", files)).reply(), "220")
            self.world.know(certificate_of(files), revoked=True)
            self.clock.advance(1)
            await self.assertAlert(self.server.connect("smtp", files), "REVOKED")

    @shows("KOM-LE-A_2145", "KOM-LE-A_2231")
    async def test_a_daily_list_counts_only_with_schema_signer_and_signature_in_order(self):
        def without_our_ca(anchor=None):
            self.world.publish(anchor, authorities=[])
            return self.world.list

        await self.start()
        for served, code in [
            (without_our_ca().replace(b"TSLSequenceNumber", b"Number"), "1012"),
            (without_our_ca(self.world.next_anchor), "1024"),
            (without_our_ca().replace(b"Sandweg", b"Holzweg"), "1013"),
        ]:
            self.world.overrides = dict.fromkeys(LISTS, served)
            await self.advance(DAY)
            self.assertTrue(self.logged(f"not updated: {code}"), self.log)
            await self.server.smtp()
        self.world.overrides = {}
        await self.advance(DAY)
        await self.assertAlert(self.server.connect("smtp"), "UNKNOWN_CA")

    @shows("KOM-LE-A_2139")
    async def test_the_list_is_fetched_where_and_as_often_as_configured(self):
        url = f"{self.world.url}/elsewhere.xml"
        for settings, cycle in (({}, DAY), ({"update_interval": "1h"}, 3600)):
            await self.start(download_urls=[url], **settings)
            self.world.publish()
            await self.advance(cycle - 1)
            self.assertEqual(self.world.requests, [])
            await self.advance(1)
            self.assertIn("/elsewhere.xml", self.world.requests)
            await self.server.host.stopService()
