"""The forwarder against a back end whose every byte the test writes."""

from twisted.internet.defer import Deferred, succeed
from twisted.internet.error import ConnectionDone, ConnectionLost
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.python.failure import Failure
from twisted.trial.unittest import SynchronousTestCase

from kimfd.web.client import Forwarder, Target
from kimfd.web.messages import BodyFailed, Request


class ForwarderTests(SynchronousTestCase):
    def setUp(self):
        self.links = []
        self.forwarder = Forwarder(lambda *_: self, Clock(), 10)

    def connect(self, factory):
        self.links.append(factory.buildProtocol(None))
        self.links[-1].makeConnection(StringTransport())
        return succeed(self.links[-1])

    def ask(self, answer):
        request = Request("GET", "/", "", [], 0, None, lambda: succeed(b""))
        asking = Deferred.fromCoroutine(self.forwarder.forward(Target("a", 1), "/", request))
        self.links[-1].dataReceived(b"HTTP/1.1 200 OK\r\n" + answer)
        return self.successResultOf(asking)

    def read(self, response):
        async def read():
            try:
                return b"".join([block async for block in response.body.blocks])
            finally:
                await response.body.close()

        return Deferred.fromCoroutine(read())

    def end(self, reason):
        self.links[-1].transport.producer.stopProducing()
        self.links[-1].connectionLost(Failure(reason))

    def test_a_body_without_a_length_is_whole_only_after_a_goodbye(self):
        reading = self.read(self.ask(b"\r\nwhole"))
        self.end(ConnectionDone())
        self.assertEqual(self.successResultOf(reading), b"whole")
        reading = self.read(self.ask(b"\r\npar"))
        self.end(ConnectionLost())
        self.failureResultOf(reading, BodyFailed)

    def test_a_framed_body_needs_none(self):
        chunked = b"Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n"
        for answer in (b"Content-Length: 1\r\n\r\na", chunked):
            response = self.ask(answer)
            self.end(ConnectionLost())
            self.assertEqual(self.successResultOf(self.read(response)), b"a")

    def test_an_idle_link_is_watched_even_after_back_pressure(self):
        response = self.ask(b"Content-Length: 200000\r\n\r\n")
        [link] = self.links
        link.dataReceived(bytes(200_000))
        self.assertEqual(link.transport.producerState, "paused")
        self.successResultOf(self.read(response))
        self.assertEqual(link.transport.producerState, "producing")

    def test_a_link_with_more_than_the_answer_is_not_used_again(self):
        stray = b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\nx"
        for content in (b"a", b"b"):
            response = self.ask(b"Content-Length: 1\r\n\r\n" + content + stray)
            self.assertEqual(self.successResultOf(self.read(response)), content)
        self.assertEqual(len(self.links), 2)

    def test_only_a_final_answer_ends_the_request_early(self):
        interim, final = b"HTTP/1.1 100 Continue\r\n\r\n", b"HTTP/1.1 204 \r\n\r\n"
        for early, late, sent in [(interim, final, b"ab"), (interim + final, b"", b"\r\na")]:
            first = Deferred()
            blocks = iter([first, succeed(b"b"), succeed(b"")])
            request = Request("POST", "/", "", [], 2, None, blocks.__next__)
            asking = Deferred.fromCoroutine(self.forwarder.forward(Target("a", 1), "/", request))
            self.links[-1].dataReceived(early)
            first.callback(b"a")
            self.assertTrue(self.links[-1].transport.value().endswith(sent))
            self.links[-1].dataReceived(late)
            self.assertEqual(self.successResultOf(asking).status, 204)
