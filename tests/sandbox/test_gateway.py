"""The sandbox's gateway, with the trust list, OCSP, DNS-SD and LDAP behind it."""

import base64
import hashlib
import sys
from pathlib import Path

from cryptography.x509 import ocsp
from twisted.internet import reactor
from twisted.internet.task import deferLater
from twisted.trial.unittest import TestCase

from kimfd.pki.certificates import read_certificates
from kimfd.pki.identity import Identity
from kimfd.pki.ocsp.messages import build_request
from tests.conformance.marks import shows
from tests.support import authz, needs
from tests.support.clients import run, tls_context
from tests.support.epa_client import error_text
from tests.support.gateway import DOCUMENTS, App
from tests.support.hosts import scratch
from tests.support.sandboxes import SandboxProcess, identity, kimfd

sys.path.insert(0, str(Path(needs.PROJECT, "docs")))
import epa_client as example


class GatewayTests(TestCase):
    timeout = 120

    def setUp(self):
        self.sandbox = SandboxProcess(self, scratch(self))
        self.manifest, self.epa = self.sandbox.manifest, self.sandbox.manifest["epa"]

    def app(self):
        return App.connect(self, self.epa["ports"]["gateway"], tls_context(self.manifest["ca"]))

    async def test_from_login_to_a_large_document_on_one_connection(self):
        insurant = self.epa["insurants"][0]
        card, record = Identity.load(identity(insurant["card"])), authz.record(insurant["kvnr"])
        first = await self.app()
        await first.log_in(card)
        device = base64.b64decode(error_text(await first.get_key(record, authz.device(b""))))
        example.confirm(self.manifest, example.await_link(Path(self.epa["outbox"]), set()))

        app = await self.app()
        await app.log_in(card)
        self.assertEqual((await app.get_key(record, authz.device(device))).status, 200)
        found = (await app.search()).body
        self.assertIn(b"Praxis Schmidt", found)
        self.assertNotIn(b"Praxis am Hafen", found)

        before, digest = self.sandbox.peak_memory(), hashlib.sha256()

        def blocks():
            for number in range(250):
                digest.update(block := bytes([number]) * 2**20)
                yield block

        got = (await app.post(DOCUMENTS, blocks())).json
        self.assertEqual((got["bytes"], got["sha256"]), (250 * 2**20, digest.hexdigest()))
        self.assertLess(self.sandbox.peak_memory() - before, 30 * 2**20)

    async def test_what_needs_no_login(self):
        app = await self.app()
        trust_list = (await app.request("GET", "/TSL.xml")).body
        self.assertIn(b"TrustServiceStatusList", trust_list)
        digest = hashlib.sha256(trust_list).hexdigest().encode()
        self.assertEqual((await app.request("GET", "/TSL.sha2")).body.strip(), digest)
        card = Identity.load(identity(self.epa["insurants"][0]["card"])).certificate
        [ca] = [c for c in read_certificates(Path(self.manifest["ca"])) if c.subject == card.issuer]
        fields = {"Content-Type": "application/ocsp-request"}
        answer = await app.post("/ocspf/", build_request(card, ca), fields)
        status = ocsp.load_der_ocsp_response(answer.body).certificate_status
        self.assertIs(status, ocsp.OCSPCertStatus.GOOD)
        for number in 1, 2:
            self.assertIn(f"SGD {number}", (await app.post(f"/SGD{number}")).json["message"])

    @shows("A_14249")
    def test_a_production_host_refuses_the_test_list(self):
        file = Path(self.epa["config"])
        file.write_text(file.read_text().replace('"RU/TU"', '"PU"'))
        result = kimfd("--config", file, "check-config")
        self.assertNotEqual(result.returncode, 0)
        self.assertIn("epa.environment", result.stderr)

    @shows("A_15888")
    async def test_openssl_sees_the_stapled_answer(self):
        address = f"127.0.0.1:{self.epa['ports']['gateway']}"
        for _ in range(50):  # the answer is fetched just after the start
            result = await run(needs.program("openssl"), "s_client", "-status", "-connect", address)
            if b"no response sent" not in result.stdout:
                break
            await deferLater(reactor, 0.1)
        self.assertIn(b"Cert Status: good", result.stdout)
