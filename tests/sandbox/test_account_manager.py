"""The sandbox's Account Manager, with its real trust list, OCSP, DNS and directory."""

import base64
import json

from cryptography.hazmat.primitives.serialization import pkcs12
from twisted.trial.unittest import TestCase

from kimfd.pki.identity import Identity, IdentityFiles
from tests.conformance.marks import shows
from tests.ops.admin import scrape
from tests.support.clients import run, s_client
from tests.support.hosts import PASSWORD, scratch
from tests.support.needs import program
from tests.support.sandboxes import SandboxProcess, kimfd
from tests.support.web import b64

USER = "neu@a.kim.telematik"


class AccountManagerTests(TestCase):
    timeout = 300

    def setUp(self):
        self.folder = scratch(self)
        self.sandbox = SandboxProcess(self, self.folder)
        self.provider = self.sandbox.providers[0]

    async def curl(self, card, path, secret, body=None):
        token = kimfd("sandbox", "token", self.sandbox.folder, card).stdout.strip()
        result = await run(
            *(program("curl"), "-sS", "--noproxy", "*", "--cacert", self.sandbox.manifest["ca"]),
            *("-H", f"Authorization: Bearer {token}", "-H", secret, "-w", "%{http_code}"),
            *(("--json", json.dumps(body)) if body else ()),
            f"https://127.0.0.1:{self.provider['ports']['account_manager']}/AccountMgmt/v2.2{path}",
        )
        return int(result.stdout[-3:]), json.loads(result.stdout[:-3] or "{}")

    @shows("A_21384")
    async def test_register_get_a_certificate_and_have_it_revoked(self):
        voucher = self.provider["voucher"]
        card, secret = voucher["telematik_id"], f"iniPassword: {voucher['initial_password']}"
        body = {"referenceID": voucher["reference_id"], "username": USER, "password": PASSWORD}
        self.assertEqual(await self.curl(card, "/account", secret, body), (204, {}))
        seen = await scrape(self.provider["ports"]["admin"])
        self.assertGreater(seen["kimfd_directory_calls_total", "answered"], 0)

        wish = {"commonName": "Empfang", "certPassword": b64("secret")}
        _, answer = await self.curl(card, f"/account/{USER}/cert", f"password: {PASSWORD}", wish)
        file = pkcs12.load_pkcs12(base64.b64decode(answer["file"]), b"secret")
        own = IdentityFiles(*[self.folder / "own.pem"] * 2)
        Identity(file.cert.certificate, file.key).save(own)
        visit = (self.provider["ports"]["smtps"], self.sandbox.manifest["ca"], own)
        self.assertIn("220 mail.a", await s_client(*visit))
        serial = f"{file.cert.certificate.serial_number:x}"
        kimfd("--config", self.provider["config"], "certificate", "revoke", serial)
        self.assertIn("alert certificate revoked", await s_client(*visit))

        self.sandbox.stop()
        self.sandbox = SandboxProcess(self, self.folder)
        self.provider = self.sandbox.providers[0]
        self.assertNotEqual(self.provider["voucher"]["reference_id"], voucher["reference_id"])
        status, _ = await self.curl(card, f"/account/{USER}", f"password: {PASSWORD}")
        self.assertEqual(status, 200)

    async def test_a_revoked_card_is_refused(self):
        account = self.provider["accounts"][0]
        call = (
            account["address"],
            f"/account/{account['address']}",
            f"password: {account['password']}",
        )
        self.assertEqual((await self.curl(*call))[1]["regStat"], "registered")
        kimfd("sandbox", "revoke", self.sandbox.folder, account["card"]["cert"])
        status, answer = await self.curl(*call)
        self.assertEqual(status, 401)
        self.assertIn("1047 CERT_REVOKED", answer["message"])
