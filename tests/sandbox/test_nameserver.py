import socket

import dns.flags
import dns.message
import dns.opcode
import dns.query
import dns.rcode
from twisted.internet import reactor
from twisted.internet.threads import deferToThread
from twisted.logger import capturedLogs
from twisted.trial.unittest import TestCase

from kimfd.sandbox.nameserver import NameServer
from kimfd.services import StartError
from tests.support.names import name_server


class NameServerTests(TestCase):
    timeout = 20

    def setUp(self):
        self.port = name_server(self, "a.kim.telematik MX 10 mail.a.kim.telematik.").port

    def ask(self, query, transport=dns.query.udp):
        return deferToThread(transport, query, "127.0.0.1", 5, self.port)

    async def test_answers_with_authority_in_any_letter_case_and_logs_nothing(self):
        with capturedLogs() as events:
            for transport in (dns.query.udp, dns.query.tcp):
                query = dns.message.make_query("A.Kim.TELEMATIK", "MX", use_edns=0)
                response = await self.ask(query, transport)
                self.assertEqual(str(response.answer[0][0]), "10 mail.a.kim.telematik.")
                self.assertEqual(dns.flags.to_text(response.flags), "QR AA RD")
        self.assertEqual(events, [])

    async def test_a_missing_name_differs_from_a_missing_record(self):
        for name, code in [
            ("a.kim.telematik", dns.rcode.NOERROR),
            ("kim.telematik", dns.rcode.NOERROR),
            ("im.telematik", dns.rcode.NXDOMAIN),
            ("example.org", dns.rcode.NXDOMAIN),
        ]:
            response = await self.ask(dns.message.make_query(name, "A"))
            self.assertEqual((response.rcode(), response.answer), (code, []), name)

    async def test_other_operations_are_refused(self):
        query = dns.message.make_query("a.kim.telematik", "SOA")
        query.set_opcode(dns.opcode.NOTIFY)
        self.assertEqual((await self.ask(query)).rcode(), dns.rcode.NOTIMP)

    async def test_damaged_packets_and_responses_get_no_answer(self):
        query = dns.message.make_query("a.kim.telematik", "MX")
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.settimeout(5)
            client.connect(("127.0.0.1", self.port))
            for packet in (b"\1", dns.message.make_response(query).to_wire(), query.to_wire()):
                client.send(packet)
            first = dns.message.from_wire(await deferToThread(client.recv, 512))
        self.assertEqual(len(first.answer), 1)

    def test_a_taken_port_is_named(self):
        error = self.assertRaises(StartError, NameServer(reactor, self.port, []).startService)
        self.assertIn(f"name server cannot listen on 127.0.0.1 port {self.port}", str(error))
