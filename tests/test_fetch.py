import gzip

from twisted.internet import reactor
from twisted.internet.defer import Deferred, succeed
from twisted.internet.endpoints import TCP4ClientEndpoint
from twisted.internet.protocol import Factory, Protocol
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.trial.unittest import SynchronousTestCase, TestCase

from kimfd.fetch import Fetcher, FetchError
from kimfd.sandbox.tcp import TCPServer

OK = b"HTTP/1.1 200 OK\r\n"


class GzipTests(SynchronousTestCase):
    def connect(self, factory):
        self.protocol = factory.buildProtocol(None)
        self.protocol.makeConnection(StringTransport(lenient=True))
        self.protocol.transport.connected = True
        return succeed(self.protocol)

    def fetch(self, body):
        fetcher = Fetcher(Clock(), Clock(), lambda *_: self)
        work = Deferred.fromCoroutine(fetcher.fetch("GET", "http://a/", timeout=1, max_size=100))
        head = b"HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: %d\r\n\r\n"
        self.protocol.dataReceived(head % len(body) + body)
        return work

    def test_a_part_never_passes_for_the_whole(self):
        packed = gzip.compress(b"content")
        self.assertEqual(self.successResultOf(self.fetch(packed)).body, b"content")
        self.assertEqual(self.successResultOf(self.fetch(b"")).body, b"")
        for body in (packed[:-1], packed[:14], packed * 2):
            self.failureResultOf(self.fetch(body), FetchError)


class WireTests(TestCase):
    async def fetch(self, answer, url="http://a/", end="loseConnection"):
        """Whatever the address, the request goes to a server on loopback."""
        case = self

        class Answering(Protocol):
            def dataReceived(self, request):
                case.request = request
                self.transport.write(answer)
                reactor.callLater(0.02, getattr(self.transport, end))

            def connectionLost(self, reason):
                gone.callback(None)

        def dial(*where):
            self.dialled = where
            self.addCleanup(lambda: gone)
            return TCP4ClientEndpoint(reactor, "127.0.0.1", server.port)

        gone, server = Deferred(), TCPServer(reactor, "", 0, Factory.forProtocol(Answering))
        self.addCleanup(server.stopService)
        fetcher = Fetcher(reactor, reactor, dial)
        return (await fetcher.fetch("GET", url, timeout=30, max_size=100)).body

    async def test_every_kind_of_host(self):
        for authority, where, header in [
            ("[::1]:9643", ("::1", 9643), b"[::1]:9643"),
            ("[::1]", ("::1", 443), b"[::1]"),
            ("ocsp_fwd:81", ("ocsp_fwd", 81), b"ocsp_fwd:81"),
            ("ab--c.test", ("ab--c.test", 443), b"ab--c.test"),
            ("ärzte.test:81", ("xn--rzte-koa.test", 81), b"xn--rzte-koa.test:81"),
        ]:
            await self.fetch(OK + b"\r\n", f"https://{authority}/a%2Fb/host.invalid?c=%20")
            self.assertEqual(self.dialled, (True, *where))
            self.assertIn(b"GET /a%2Fb/host.invalid?c=%20 HTTP/1.1\r\n", self.request)
            self.assertIn(b"\r\nHost: " + header + b"\r\n", self.request)

    async def test_a_bad_address_is_not_dialled(self):
        self.dialled = None
        for url in ("http://u:p@a/", "http:///x", "http://a:x/", "http://a b/", "ftp://a/", "a"):
            with self.assertRaises(FetchError):
                await self.fetch(OK + b"\r\n", url)
        self.assertIsNone(self.dialled)

    async def test_odd_but_whole_answers(self):
        for answer in [
            b"\r\nok",
            "Set-Cookie: a=Müller\r\n\r\nok".encode(),
            b"Content-Encoding: x-gzip\r\n\r\n" + gzip.compress(b"ok"),
        ]:
            self.assertEqual(await self.fetch(OK + answer), b"ok")

    async def test_a_cut_answer_is_named(self):
        for answer, end in [
            (b"\r\nhalf", "abortConnection"),
            (b"Content-Length: 9\r\n\r\nhalf", "loseConnection"),
            (b"Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n", "loseConnection"),
        ]:
            with self.assertRaisesRegex(FetchError, "before the answer was whole"):
                await self.fetch(OK + answer, end=end)
