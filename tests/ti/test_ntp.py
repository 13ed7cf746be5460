"""The clock check against time servers on loopback."""

import struct
import time

from twisted.internet import reactor, task
from twisted.internet.defer import Deferred
from twisted.internet.protocol import DatagramProtocol
from twisted.logger import formatEvent, globalLogPublisher
from twisted.trial.unittest import TestCase

from kimfd.sandbox.ports import free_port
from kimfd.settings import Server
from kimfd.ti import ntp
from kimfd.ti.ntp import ClockCheck
from kimfd.ti.resolver import NoSuchName
from tests.support.hosts import eventually

WRAP = 2**32 - 2208988800


def stamp(seconds):
    return struct.pack("!II", int(seconds + 2208988800) % 2**32, int(seconds % 1 * 2**32))


class Reactor(task.Clock):
    """Real sockets on the test's time."""

    def __init__(self):
        task.Clock.__init__(self)
        self.advance(int(time.time()))
        self.ports = []

    def listenUDP(self, *arguments):
        self.ports.append(reactor.listenUDP(*arguments))
        return self.ports[-1]


class TimeServer(DatagramProtocol):
    def __init__(self, clock, ahead, replies):
        self.clock, self.ahead, self.replies = clock, ahead, replies
        self.questions = []
        self.way = self.work = 0

    def datagramReceived(self, question, client):
        self.questions.append(question)
        for changes in self.replies:
            self.transport.write(self.reply(question, **changes), client)

    def reply(self, question, leap=0, version=4, mode=4, stratum=2, code=b"GPS\0", **changes):
        fields = {"origin": question[40:48]}
        for name, after in (("received", self.way), ("sent", self.work)):
            self.clock.advance(after)
            fields[name] = stamp(self.clock.seconds() + changes.get("ahead", self.ahead))
        self.clock.advance(self.way)
        head = bytes([leap << 6 | version << 3 | mode, stratum]) + bytes(10) + code + bytes(8)
        return (head + b"".join(changes.get(k, v) for k, v in fields.items()))[: changes.get("cut")]


class ClockCheckTests(TestCase):
    timeout = 20

    def setUp(self):
        self.clock = Reactor()
        self.log = []

        def observe(event):
            self.log.append(formatEvent(event))

        globalLogPublisher.addObserver(observe)
        self.addCleanup(globalLogPublisher.removeObserver, observe)

    def server(self, ahead=0, *replies):
        mock = TimeServer(self.clock, ahead, replies or [{}])
        port = reactor.listenUDP(0, mock, "127.0.0.1")
        self.addCleanup(port.stopListening)
        mock.address = Server("127.0.0.1", port.getHost().port)
        return mock

    def start(self, *servers, resolve=None):
        check = ClockCheck(self.clock, [getattr(s, "address", s) for s in servers], resolve)
        check.startService()
        self.addCleanup(check.stopService)
        return check

    async def after(self, seconds, check):
        self.clock.advance(seconds)
        await check._job.idle()
        return check.offset

    def warnings(self):
        return [line for line in self.log if line.startswith("No time")]

    async def test_the_offset_is_free_of_the_time_on_the_way_and_in_the_server(self):
        for ahead in (2.25, -4000.5):
            server = self.server(ahead)
            server.way, server.work = 0.5, 2
            self.assertAlmostEqual(await self.after(0, self.start(server)), ahead, 4)
        self.assertEqual(server.questions[0][:40], b"\x23" + bytes(39))
        self.assertEqual(len(server.questions[0]), 48)

    async def test_across_2036(self):
        self.clock.advance(WRAP - 5 - self.clock.seconds())
        self.assertAlmostEqual(await self.after(0, self.start(self.server(60))), 60, 4)

    async def test_one_wrong_server_and_one_dead_do_not_count(self):
        servers = [self.server(ahead) for ahead in (900, 1, 1)]
        check = self.start(Server("127.0.0.1", free_port()), *servers)
        self.assertAlmostEqual(await self.after(0, check), 1, 4)
        self.assertEqual(self.warnings(), ["No time from 127.0.0.1: it cannot be reached"])

    async def test_what_answers_no_question_is_passed_over(self):
        strays = ({"origin": bytes(8)}, {"mode": 5}, {"version": 0}, {"version": 5}, {"cut": 47})
        server = self.server(3, *({**stray, "ahead": 77} for stray in strays), {}, {"ahead": 77})
        self.assertAlmostEqual(await self.after(0, self.start(server)), 3, 4)

    async def test_a_server_without_the_time_is_not_believed(self):
        faults = ({"leap": 3}, {"stratum": 16}, {"stratum": 0}, {"sent": bytes(8)})
        self.assertIsNone(await self.after(0, self.start(*(self.server(0, f) for f in faults))))
        self.assertEqual(len(self.warnings()), 4)

    async def test_a_server_that_denies_access_is_left_alone(self):
        servers = [self.server(0, {"stratum": 0, "code": code}) for code in (b"DENY", b"RATE")]
        check = self.start(*servers)
        for pause in (0, ntp.INTERVAL):
            await self.after(pause, check)
        self.assertEqual([len(server.questions) for server in servers], [1, 2])

    async def test_an_old_answer_lapses_and_silence_is_told_once(self):
        server = self.server(1)
        check = self.start(server)
        await self.after(0, check)
        server.replies, known = [], []
        for asked in (2, 3, 4):
            self.clock.advance(ntp.INTERVAL)
            await eventually(lambda: len(server.questions) == asked)  # noqa: B023
            known.append(await self.after(ntp.PATIENCE, check) is not None)
        self.assertEqual(known, [True, True, False])
        self.assertEqual(self.warnings(), ["No time from 127.0.0.1: no answer"])
        server.replies = [{}]
        self.assertAlmostEqual(await self.after(ntp.INTERVAL, check), 1, 4)

    async def test_names_go_to_the_given_resolver(self):
        async def resolve(host):
            if host != "ntp.telematik":
                raise NoSuchName("no such name")
            return ["127.0.0.1"]

        port = self.server(5).address.port
        check = self.start(Server("gone.telematik"), Server("ntp.telematik", port), resolve=resolve)
        self.assertAlmostEqual(await self.after(0, check), 5, 4)

    async def test_stopping_waits_for_neither_a_name_nor_an_answer(self):
        server = self.server(0, {"cut": 1})
        check = self.start(server, Server("slow.telematik"), resolve=lambda _: Deferred())
        await eventually(lambda: server.questions)
        await check.stopService()
        self.assertEqual((self.clock.getDelayedCalls(), self.warnings()), ([], []))

    async def test_without_servers_nothing_is_sent(self):
        self.assertIsNone(await self.after(ntp.INTERVAL, self.start()))
        self.assertEqual(self.clock.ports, [])
