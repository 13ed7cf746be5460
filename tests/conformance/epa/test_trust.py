"""The trust list and the OCSP forwarder, as an app sees them."""

import hashlib

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp

from tests.conformance.marks import shows
from tests.support.gateway import GatewayCase
from tests.support.hosts import client_module, eventually
from tests.support.trust import DAY, TrustWorld, certificate_of


class TrustTests(GatewayCase):
    async def setUp(self):
        super().setUp()
        self.world = TrustWorld(self)
        self.certificate = certificate_of(client_module())
        self.world.know(self.certificate)
        await self.begin(verifiers={"tsl": self.world.settings()})
        await self.server.host.verifiers["tsl"].updates.idle()

    async def get(self, path):
        answer = await (await self.app()).request("GET", path)
        return answer.headers["Content-Type"], answer.body

    def question(self, *extensions):
        about = self.certificate, self.world.ca, hashes.SHA1()
        builder = ocsp.OCSPRequestBuilder().add_certificate(*about)
        for extension in extensions:
            builder = builder.add_extension(extension, critical=False)
        return builder.build().public_bytes(Encoding.DER)

    async def ask(self, question):
        fields = {"Content-Type": "application/ocsp-request"}
        answer = await (await self.app()).post("/ocspf/", question, fields)
        self.assertEqual(answer.headers["Content-Type"], "application/ocsp-response")
        return answer.body

    async def status(self):
        return ocsp.load_der_ocsp_response(await self.ask(self.question())).certificate_status

    @shows("A_15868")
    async def test_a_new_list_and_its_hash_are_served_within_a_day(self):
        async def is_served():
            return await self.get("/TSL.xml") == ("text/xml", self.world.list)

        for _ in range(2):
            self.world.publish()
            self.assertFalse(await is_served())
            self.clock.advance(DAY)
            await eventually(is_served)
            digest = hashlib.sha256(self.world.list).hexdigest()
            self.assertEqual(await self.get("/TSL.sha2"), ("text/plain", f"{digest}\n".encode()))
            await self.server.host.verifiers["tsl"].updates.idle()

    @shows("A_15869", "A_13876")
    async def test_a_question_goes_unchanged_to_the_responder_on_the_list(self):
        self.world.overrides["/ocsp"] = lambda request: b"to " + request.content.read()
        question = self.question(x509.OCSPNonce(b"1234"))
        self.assertEqual(await self.ask(question), b"to " + question)

        del self.world.requests[:]
        unlisted = self.world.next_anchor
        about = unlisted.signer.certificate, unlisted.certificate, hashes.SHA1()
        question = ocsp.OCSPRequestBuilder().add_certificate(*about).build()
        answer = ocsp.load_der_ocsp_response(await self.ask(question.public_bytes(Encoding.DER)))
        self.assertEqual(answer.response_status, ocsp.OCSPResponseStatus.UNAUTHORIZED)
        self.assertEqual(self.world.requests, [])

    @shows("A_15871")
    async def test_an_answer_is_reused_for_four_hours_at_most(self):
        self.assertEqual(await self.status(), ocsp.OCSPCertStatus.GOOD)
        self.world.know(self.certificate, revoked=True)
        self.clock.advance(4 * 3600 - 1)
        self.assertEqual(await self.status(), ocsp.OCSPCertStatus.GOOD)
        self.clock.advance(1)
        self.assertEqual(await self.status(), ocsp.OCSPCertStatus.REVOKED)
