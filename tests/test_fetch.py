import gzip

from twisted.internet.defer import Deferred, succeed
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.trial.unittest import SynchronousTestCase

from kimfd.fetch import Fetcher, FetchError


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
