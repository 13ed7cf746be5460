"""The gateway, and the components behind it."""

import base64
import functools
import sys
from pathlib import Path

from lxml import etree

from kimfd.pki.identity import Identity
from tests.limits.capped import MB, CappedCase
from tests.limits.floods import FLOOD, chunked, flood, head, repeated, statuses
from tests.support import authz, dsml, epa_client
from tests.support.clients import tls_context
from tests.support.epa_client import AUTHN_PATH, ISSUE, NAMES, envelope, headers
from tests.support.gateway import DOCUMENTS, GET_KEY_PATH, SEARCH, SEARCH_PATH, App
from tests.support.needs import PROJECT
from tests.support.sandboxes import identity

sys.path.insert(0, str(PROJECT / "docs"))
import epa_client as example

GET_KEY = headers(authz.action(authz.APP, "GetAuthorizationKey"))
WEB_FORM = {"Content-Type": "application/x-www-form-urlencoded"}

_devices = []


class GatewayTests(CappedCase):
    @functools.cached_property
    def card(self):
        return Identity.load(identity(self.manifest["epa"]["insurants"][0]["card"]))

    def stranger(self):
        port = self.manifest["epa"]["ports"]["gateway"]
        return App.connect(self, port, tls_context(self.manifest["ca"]))

    async def get_key(self, device):
        app = await self.stranger()
        await app.log_in(self.card)
        record = authz.record(self.manifest["epa"]["insurants"][0]["kvnr"])
        return app, await app.get_key(record, authz.device(device))

    async def owner(self):
        """An app with an authorized session."""
        if not _devices:
            _, refusal = await self.get_key(b"")
            outbox = Path(self.manifest["epa"]["outbox"])
            example.confirm(self.manifest, example.await_link(outbox, set()))
            _devices.append(base64.b64decode(epa_client.error_text(refusal)))
        app, answer = await self.get_key(_devices[0])
        self.assertEqual(answer.status, 200)
        return app

    async def still_serves(self):
        self.assertIn(b"Praxis Schmidt", (await (await self.owner()).search()).body)

    async def assertTooLarge(self, connect, path, fields, limit):
        """Announced or not, without end or by one byte."""
        for framing, body in [
            ({}, chunked(repeated(b" "))),
            ({"Content-Length": FLOOD}, repeated(b" ")),
            ({"Content-Length": limit + 1, "Connection": "close"}, [b" " * (limit + 1)]),
        ]:
            start = [head("POST", path, fields | framing)]
            heard = await flood((await connect()).socket, start, body, limit=limit)
            self.assertEqual(statuses(heard), [413], (path, framing, heard[:300]))

    async def test_document(self):
        await self.assertTooLarge(self.owner, DOCUMENTS, {}, 4 * MB)

    async def test_any_other_request(self):
        await self.assertTooLarge(self.stranger, "/SGD1", {}, 256 * 1024)

    async def test_login_and_search(self):
        await self.assertTooLarge(self.stranger, AUTHN_PATH, headers(ISSUE), 64 * 1024)
        await self.assertTooLarge(self.owner, SEARCH_PATH, headers(SEARCH), 64 * 1024)

    async def test_authorization(self):
        await self.assertTooLarge(self.owner, GET_KEY_PATH, GET_KEY, 256 * 1024)

    async def test_ocsp_request(self):
        fields = {"Content-Type": "application/ocsp-request"}
        await self.assertTooLarge(self.stranger, "/ocspf/", fields, 8 * 1024)

    async def test_device_form(self):
        await self.assertTooLarge(self.stranger, "/geraete", WEB_FORM, 2048)
        crowded = "kvnr=X110000001" + "".join(f"&f{number}=" for number in range(300))
        answer = await (await self.stranger()).post("/geraete", crowded.encode(), WEB_FORM)
        self.assertEqual(answer.status, 400)

    async def test_xml(self):
        laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
        for bomb in [
            envelope("<a>" * 250 + "</a>" * 250),  # libxml2 itself stops at 256
            envelope("<a>" * 9000 + "</a>" * 9000),
            envelope(dsml.group("a", *[dsml.group("b", "<c/>" * 1000)] * 15)),
            f'<!DOCTYPE a [<!ENTITY e0 "x">{laughs}]>'.encode() + envelope("&e12;"),
        ]:
            answer = await (await self.owner()).post(SEARCH_PATH, bomb, headers(SEARCH))
            self.assertEqual(epa_client.fault(answer)[0], 400)
            self.assertIn(b"breaks a limit", answer.body)

    async def test_prefixes(self):
        app = await self.stranger()
        unsigned = envelope(epa_client.challenge_response(await app.login.challenge()))
        root = etree.fromstring(epa_client.sign_body(unsigned, self.card))
        prefixes = " ".join(f"p{number}" for number in range(1000))
        tag = f"{{{epa_client.EXCLUSIVE}}}InclusiveNamespaces"
        etree.SubElement(root.find(".//ds:Transform", NAMES), tag, PrefixList=prefixes)
        answer = await app.post(AUTHN_PATH, etree.tostring(root), headers(epa_client.ANSWER))
        self.assertEqual(epa_client.fault(answer)[0], 400)
        self.assertIn("more than 16 entries", self.logged() + answer.body.decode())

    async def test_search_filter(self):
        app = await self.owner()
        for test in [
            "<not>" * 34 + dsml.ANYTHING + "</not>" * 34,
            dsml.group("or", *[dsml.ANYTHING] * 900),
            dsml.match("cn", "x" * 60_000),
        ]:
            answer = await app.post(SEARCH_PATH, dsml.request(test), headers(SEARCH))
            self.assertEqual(dsml.Reply(answer.status, answer.body).outcome, "adminLimitExceeded")
