import socket
import time
from datetime import datetime, timedelta

from lxml import etree
from twisted.internet import reactor, task
from twisted.trial.unittest import TestCase

from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.trust.service import TrustService
from kimfd.services import StartError
from tests.support.hosts import scratch

DAY = 86400


class TrustServiceTests(TestCase):
    def setUp(self):
        self.folder = scratch(self)
        self.clock = task.Clock()
        self.clock.advance(int(time.time()))

    def build(self, port=0):
        return TrustService(self.folder, SandboxPKI(self.folder / "pki"), port, reactor, self.clock)

    def assertList(self, service, sequence):
        root = etree.parse(service.list_file)
        self.assertEqual(root.findtext(".//{*}TSLSequenceNumber"), str(sequence))
        issued = datetime.fromisoformat(root.findtext(".//{*}ListIssueDateTime"))
        next_update = datetime.fromisoformat(root.findtext(".//{*}NextUpdate/*"))
        self.assertLess(self.clock.seconds() - issued.timestamp(), DAY)
        self.assertEqual(next_update - issued, timedelta(days=30))

    async def test_a_new_list_comes_every_day(self):
        service = self.build()
        service.startService()
        self.addCleanup(service.stopService)
        for seconds, sequence in [(0, 10000), (DAY - 1, 10000), (1, 10001), (40 * DAY, 10002)]:
            self.clock.advance(seconds)
            await service.renewal.idle()
            self.assertList(service, sequence)

    def test_every_start_counts_on_even_if_the_list_is_lost(self):
        self.build().list_file.unlink()
        self.assertList(self.build(), 10001)

    def test_a_taken_port_is_named(self):
        with socket.create_server(("127.0.0.1", 0)) as taken:
            port = taken.getsockname()[1]
            error = self.assertRaises(StartError, self.build(port).privilegedStartService)
        self.assertIn(f"port {port}: Address already in use", str(error))
