"""The attachment service, the Account Manager and the admin port."""

import http.client
import time
from urllib.parse import urlsplit

from twisted.internet.threads import deferToThread

from kimfd.pki.identity import Identity
from kimfd.sandbox.token import make_token
from tests.limits.capped import MB, SMALL, CappedCase
from tests.limits.floods import FLOOD, chunked, connect, flood, head, repeated, statuses
from tests.support.kas import BOUNDARY, FORM, multipart
from tests.support.sandboxes import identity
from tests.support.web import b64, basic, request

UPLOAD = "/attachments/v2.4/attachment"
FIELDS = [("messageID", "1@a"), ("recipients", "r@a.kim.telematik"), ("expires", "1 Jan 2099 0:00")]


def opening(name):
    """A form, up to where the content of this part begins."""
    return multipart([*FIELDS, (name, "")]).removesuffix(f"\r\n--{BOUNDARY}--\r\n".encode())


class WebCase(CappedCase):
    def connect(self, name, provider=0):
        return connect(self, self.port(name, provider), None if name == "admin" else self.context)

    def assertRefused(self, heard, status, cause):
        self.assertEqual(statuses(heard), [status], heard[:300])
        self.assertIn(cause.encode(), heard)

    def upload(self, provider=0, fields=FIELDS, content=b"x"):
        headers = {"Content-Type": FORM, **basic(*self.account(provider))}
        body = multipart([*fields, ("attachment", content)])
        return request(self.port("kas", provider), self.context, "POST", UPLOAD, body, headers)

    async def still_serves(self):
        self.assertEqual((await self.upload()).status, 201)


class RequestTests(WebCase):
    async def test_header(self):
        for name in "kas", "account_manager", "admin":
            for start, unit in (b"GET /", b"x"), (b"GET / HTTP/1.1\r\n", b"a: b\r\n"):
                heard = await flood(self.connect(name), [start], repeated(unit))
                self.assertRefused(heard, 431, "too large")

    async def test_chunk_header_and_trailer(self):
        fields = {"Content-Type": FORM, **basic(*self.account())}
        for start, unit in (b"1;", b"x"), (b"0\r\n", b"a: b\r\n"):
            opened = [head("POST", UPLOAD, fields), start]
            heard = await flood(self.connect("kas"), opened, repeated(unit))
            self.assertRefused(heard, 431, "too large")

    async def test_refused_requests(self):
        unknown = head("GET", "/nothing", {"Content-Length": 0})
        self.assertEqual(statuses(await flood(self.connect("kas"), repeated(unknown))), [404] * 20)


class UploadTests(WebCase):
    def flood(self, *parts, fields=None):
        fields = {"Content-Type": FORM, **basic(*self.account(SMALL)), **(fields or {})}
        body = parts if "Content-Length" in fields else [chunked(*parts)]
        start = [head("POST", UPLOAD, fields)]
        return flood(self.connect("kas", SMALL), start, *body, limit=37 * MB)

    async def test_size_and_quota(self):
        async def status(fields=None):
            parts = [opening("attachment")], repeated(b"x")
            return statuses(await self.flood(*parts, fields=fields))

        self.assertEqual(await status(), [413])
        self.assertEqual(await status({"Content-Length": FLOOD}), [413])
        link = (await self.upload(SMALL, content=bytes(3 * MB))).json["sharedLink"]
        self.assertEqual(await status(), [507])
        path, login = urlsplit(link).path, basic(*self.account(SMALL))
        await request(self.port("kas", SMALL), self.context, "DELETE", path, None, login)

    async def test_the_rest_of_the_form(self):
        part = f'\r\n--{BOUNDARY}\r\nContent-Disposition: form-data; name="a"\r\n\r\n'.encode()
        for start, unit, cause in [
            (opening("note"), b"x", "over 524288 bytes"),
            (opening("note"), part, "segment count"),
            (opening("note")[:-2], b"a: b\r\n", "header count"),
            (b"preamble", b"x", ""),
            (multipart([*FIELDS, ("attachment", "x")]), b"x", "over 524288 bytes"),
        ]:
            self.assertRefused(await self.flood([start], repeated(unit)), 400, cause)
        crowd = ",".join(f"r{number}@a.kim.telematik" for number in range(15_000))
        answer = await self.upload(fields=[*FIELDS, ("recipients", crowd)])
        self.assertEqual(answer.refusal, (400, "recipients holds over 500 addresses"))


class AccountManagerTests(WebCase):
    def call(self, tail, token=None):
        """The path and the header fields."""
        address, password = self.account()
        card = Identity.load(identity(self.sandbox.providers[0]["accounts"][0]["card"]))
        fields = {
            "Authorization": f"Bearer {token or make_token(card, time.time())}",
            "password": password,
            "Content-Type": "application/json",
        }
        return f"/AccountMgmt/v2.2/account/{address}{tail}", fields

    async def ask(self, method, tail, body=None, token=None):
        path, fields = self.call(tail, token)
        return await request(self.port("account_manager"), self.context, method, path, body, fields)

    async def assertAnswer(self, asking, status, cause):
        answer = await asking
        self.assertEqual(answer.status, status, answer)
        self.assertIn(cause, answer.json["message"])

    async def still_serves(self):
        self.assertEqual((await self.ask("GET", "")).status, 200)

    async def test_json_body(self):
        start = [head("PUT", *self.call("/outofoffice"))]
        heard = await flood(self.connect("account_manager"), start, chunked(repeated(b"[")))
        self.assertRefused(heard, 413, "larger than 65536 bytes")
        for bomb in b"[" * 65_000, b"9" * 65_000:
            await self.assertAnswer(self.ask("PUT", "/outofoffice", bomb), 400, "nested too deeply")

    async def test_card_token(self):
        await self.assertAnswer(self.ask("GET", "", token="e" * 31_000), 401, "longer than 16384")

    async def test_out_of_office_text(self):
        body = {"message": "x" * 65_000}
        await self.assertAnswer(self.ask("PUT", "/outofoffice", body), 400, "longer than 2048")

    async def test_passwords(self):
        long = "Aa1-bc" * 7000
        await self.assertAnswer(self.ask("PUT", "", {"password": long}), 420, "longer than 256")
        wish = {"commonName": "Empfang", "certPassword": b64(long)}
        await self.assertAnswer(self.ask("POST", "/cert", wish), 400, "512")


class AdminTests(WebCase):
    def status(self, method, path, body=None):
        def exchange():
            connection = http.client.HTTPConnection("127.0.0.1", self.port("admin"), timeout=60)
            self.addCleanup(connection.close)
            connection.request(method, path, body)
            return connection.getresponse().status

        return deferToThread(exchange)

    async def still_serves(self):
        self.assertEqual(await self.status("GET", "/"), 200)

    async def test_form(self):
        for fields, body in ({}, chunked), ({"Content-Length": FLOOD}, iter):
            start = [head("POST", "/unlock", fields)]
            heard = await flood(self.connect("admin"), start, body(repeated(b"x")))
            self.assertRefused(heard, 413, "larger than 4096 bytes")
        self.assertEqual(await self.status("POST", "/unlock", b"a=b&" * 1000), 400)
        self.assertEqual(await self.status("GET", "/trace?" + "a=b&" * 7000), 400)
