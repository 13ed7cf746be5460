"""The HTTP layer on the wire."""

from twisted.internet import reactor
from twisted.internet.threads import deferToThread

from kimfd.net.conversation import Timing
from kimfd.net.listener import ListenerSettings
from kimfd.pki.verifier import CLIENT_MODULE
from kimfd.web.messages import HTTPError, Response
from kimfd.web.rest import API, KIM_152, Route, Router
from kimfd.web.server import Site
from tests.support.hosts import HostCase, eventually


async def echo(request, name):
    if name == "no":
        raise HTTPError(401, "not you")
    return Response(200, body=name.encode() + await request.read(100))


class ServerTests(HostCase):
    async def connect(self, **limits):
        self.server = await self.provider()
        api = API("/api", KIM_152, [Route("POST", "/*", echo)])
        site = Site(Router([api]), Timing(reactor, self.clock, 60), 30_000_000)
        section = ListenerSettings(port=0, interface="127.0.0.1", verifier="ca-file", **limits)
        self.server.host.listen("web", section, [CLIENT_MODULE], site)
        return await self.server.connect("web")

    async def response(self, client):
        status, fields = await client.reply(), {}
        while line := await client.reply():
            fields.update([line.lower().split(": ", 1)])
        body = await deferToThread(client.file.read, int(fields.get("content-length", 0)))
        return int(status.split()[1]), body

    def head(self, path, *fields):
        return "\r\n".join([f"POST {path} HTTP/1.1", "Host: x", *fields, "", ""]).encode()

    async def test_pipelined_requests_with_either_framing(self):
        client = await self.connect()
        await client.write(
            self.head("/api/a%40b/?q", "Content-Length: 1") + b"1"
            + self.head("https://x/api/c", "Transfer-Encoding: chunked") + b"1\r\n2\r\n0\r\n\r\n"
            + self.head("/apiary")
            + self.head("/api/d")
        )  # fmt: skip
        answers = [await self.response(client) for _ in range(4)]
        self.assertEqual([status for status, _ in answers], [200, 200, 404, 200])
        self.assertEqual([body for _, body in answers[:2]], [b"a@b1", b"c2"])

    async def test_100_continue_comes_only_when_the_body_is_wanted(self):
        client = await self.connect()
        await client.write(self.head("/api/a", "Content-Length: 1", "Expect: 100-continue"))
        self.assertEqual(await self.response(client), (100, b""))
        await client.write(b"1")
        self.assertEqual(await self.response(client), (200, b"a1"))
        for path, status in (("/api/no", 401), ("/api/a", 413)):
            client = await self.server.connect("web")
            await client.write(
                self.head(path, "Content-Length: 10000000000", "Expect: 100-continue")
            )
            self.assertEqual((await self.response(client))[0], status)

    async def test_a_client_that_sends_anyway_can_read_the_status_but_not_send_for_ever(self):
        client = await self.connect()
        await client.write(self.head("/api/no", "Content-Length: 20000000"), bytes(20_000_000))
        self.assertEqual((await self.response(client))[0], 401)
        self.assertEqual(await client.reply(), "")
        client = await self.server.connect("web")
        with self.assertRaises(OSError):
            await client.write(
                self.head("/api/no", f"Content-Length: {10**10}"), *[bytes(2**20)] * 200
            )

    async def test_malformed_requests_end_the_connection(self):
        await self.connect()
        chunked = "Transfer-Encoding: chunked"
        for request, status in [
            (b"\x16\x03\x01 hello\r\n\r\n", 400),
            (self.head("/api/a", "Content-Length: 1", "Content-Length: 2"), 400),
            (self.head("/api/a", "Content-Length: 5", chunked) + b"0\r\n\r\n", 400),
            (self.head("/api/a", "Transfer-Encoding: gzip"), 400),
            (self.head("/api/a", chunked) + b"x\r\n", 400),
            (self.head("http://[/api/a"), 400),
            (self.head("/api/a", "X: " + "x" * 40_000), 431),
            (b"POST /" + b"x" * 100_000, 431),
        ]:
            client = await self.server.connect("web")
            await client.write(request)
            self.assertEqual((await self.response(client))[0], status, request[:80])
            self.assertEqual(await client.reply(), "")

    async def test_a_malformed_head_request_gets_no_body(self):
        client = await self.connect()
        await client.write(b"HEAD" + self.head("/", "X: " + "x" * 32_800)[4:])
        self.assertEqual(await self.response(client), (431, b""))

    async def test_refusals_end_a_connection(self):
        client = await self.connect()
        await client.write(self.head("/nowhere") * 25)
        self.assertEqual([(await self.response(client))[0] for _ in range(20)], [404] * 20)
        self.assertEqual(await client.reply(), "")

    async def test_a_trickle_does_not_keep_a_connection(self):
        await self.connect()
        for start, seconds in ((b"POST /", 30), (self.head("/api/a", "Content-Length: 99"), 61)):
            client = await self.server.connect("web")
            await client.write(self.head("/api/a") + start)
            await self.response(client)
            await client.write(b"x")
            await self.server.pop3()  # by now the byte has arrived
            self.clock.advance(seconds - 5)
            await client.write(b"x")
            await self.server.pop3()
            self.clock.advance(5)
            self.assertEqual((await self.response(client))[0], 408)

    async def test_idle_and_surplus_connections(self):
        client = await self.connect(max_connections=1)
        await eventually(lambda: self.server.host.listeners["web"].connections)
        surplus = await self.server.connect("web")
        await surplus.write(self.head("/api/a"))
        self.assertEqual((await self.response(surplus))[0], 503)
        self.clock.advance(60)
        self.assertEqual(await client.reply(), "")
