"""A host with an Account Manager, its directory, and users with cards."""

import functools

from kimfd.accounts import vouchers
from kimfd.accounts.vouchers import Voucher
from kimfd.pki.identity import Identity
from kimfd.sandbox import identities
from kimfd.sandbox.token import make_token
from tests.support.clients import tls_context
from tests.support.directory import directory
from tests.support.hosts import DOMAIN, PASSWORD, HostCase, password_hash, pki
from tests.support.web import b64, request

CARD, OTHER_CARD, THIRD_CARD = "1-PRAXIS-1", "1-PRAXIS-2", "1-PRAXIS-3"
USER = f"Dr.Neu@{DOMAIN}"
INITIAL = "Startkennwort-0815"


@functools.cache
def card(telematik_id):
    return Identity.load(identities.card(pki(), telematik_id))


class ManagerCase(HostCase):
    version = "v2.2"

    async def start(self, **sections):
        self.directory = directory(self)
        for telematik_id in (CARD, OTHER_CARD):
            self.directory.entries.ensure(telematik_id, name="Praxis")
        ca = pki().ca_bundle
        self.server = await self.provider(
            account_manager={"interface": "127.0.0.1", "port": 0, "verifier": "ca-file"},
            directory=self.directory.settings,
            issuer={"local": {"cert": str(ca), "key": str(ca.with_suffix(".key"))}},
            **sections,
        )
        self.vouchers = 0

    def listed(self, telematik_id=CARD):
        return self.directory.entries.addresses(telematik_id)

    def secret(self, text):
        return b64(text) if text and self.version == "v2.4" else text

    def token(self, telematik_id=CARD):
        return f"Bearer {make_token(card(telematik_id), self.clock.seconds())}"

    def http(self, method, path, body=None, headers=None, identity=None):
        context = tls_context(pki().ca_bundle, identity)
        return request(self.server.port("account_manager"), context, method, path, body, headers)

    def call(self, method, tail="", body=None, *, user=USER, password=PASSWORD, by=CARD, **headers):
        headers = {"Authorization": self.token(by), "password": self.secret(password), **headers}
        return self.http(method, f"/AccountMgmt/{self.version}/account/{user}{tail}", body, headers)

    async def voucher(self, **fields):
        self.vouchers += 1
        made = Voucher(
            f"K-{self.vouchers}", password_hash(INITIAL), int(self.clock.seconds()), **fields
        )
        await self.server.write(lambda tx: vouchers.add(tx, made))
        return made.reference_id

    async def register(self, user=USER, *, by=CARD, initial=INITIAL, password=PASSWORD, **fields):
        body = {"username": user, "password": self.secret(password), "kimVersion": "1.5", **fields}
        if "referenceID" not in body:
            body["referenceID"] = await self.voucher()
        headers = {"Authorization": self.token(by), "iniPassword": self.secret(initial)}
        return await self.http("POST", f"/AccountMgmt/{self.version}/account", body, headers)

    async def otp(self, **options):
        [password] = (await self.done(self.call("GET", "/OTP", **options), 200)).json.values()
        return password

    async def done(self, call, status=204):
        answer = await call
        self.assertEqual(answer.status, status, answer)
        return answer

    async def refused(self, call, status, cause=""):
        self.assertIn(cause, (await self.done(call, status)).json["message"])
