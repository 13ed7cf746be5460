"""Limits on waits and on counts of state that no other test shows. In this process."""

import threading
from types import SimpleNamespace

from twisted.internet import reactor, task
from twisted.internet.defer import Deferred, succeed
from twisted.internet.testing import StringTransport
from twisted.trial.unittest import TestCase

from kimfd import config
from kimfd.epa.devices import pages
from kimfd.epa.gateway import sessions
from kimfd.epa.gateway.backends import Shielded
from kimfd.store import sqlite
from kimfd.store.errors import StoreError
from kimfd.store.shared import redis
from kimfd.store.shared.board import MemoryBoard
from kimfd.store.shared.service import Shared
from kimfd.web.messages import Request, Response
from kimfd.workers import supervisor
from tests.support.epa import EPACase
from tests.support.hosts import scratch, write_config
from tests.support.redis import Redis


class GatewayTests(TestCase):
    def test_surplus_sessions_end_with_their_last_connection(self):
        self.patch(sessions, "MAX_SESSIONS", 3)
        every, made = sessions.Sessions(task.Clock()), []
        for number in range(10):
            made.append(session := every.of(bytes([number])))
            session.apply(sessions.Effect.AUTHENTICATES, session.id)
            every.release(session, None)
        self.assertEqual([session.ended for session in made], [False] * 3 + [True] * 7)
        self.assertEqual(len(every), 3)

    def test_the_101st_call_to_a_back_end_waits(self):
        class Remote:
            def call(self, interface, request):
                calls.append(Deferred())
                return calls[-1]

        calls, shielded = [], Shielded(Remote())
        request = Request("POST", "/", "", [], 0, None, lambda: succeed(b""))
        for _ in range(1000):
            Deferred.fromCoroutine(shielded.call("", request))
        self.assertEqual(len(calls), 100)
        calls[0].callback(Response(200))
        self.assertEqual(len(calls), 101)


class StoreTests(TestCase):
    timeout = 120

    def running(self, shared):
        shared.startService()
        self.addCleanup(shared.stopService)
        return shared

    def test_a_lock_is_waited_for_a_minute(self):
        clock = task.Clock()
        board = MemoryBoard(clock)
        self.patch(board, "take", lambda *_: succeed(False))

        async def enter():
            async with self.running(Shared(clock, clock, board)).alone("door", "a"):
                pass

        entering = Deferred.fromCoroutine(enter())
        clock.pump([1] * 60)
        self.assertNoResult(entering)
        clock.advance(1)
        self.assertIn("too long", str(self.failureResultOf(entering, StoreError).value))

    async def test_a_frozen_redis(self):
        server = Redis(self)
        board = redis.RedisBoard(reactor, redis.RedisURL.from_setting(server.url))
        shared = self.running(Shared(reactor, reactor, board))
        await shared.check()
        server.freeze()
        with self.assertRaises(StoreError):
            await shared.check()

    def test_the_turn_to_write_to_sqlite(self):
        self.patch(sqlite, "_LOCK_PATIENCE", 0.05)
        engine = sqlite.SQLite(scratch(self) / "index")
        holder, waiter = engine.connect(), engine.connect()
        self.addCleanup(holder.close)
        self.addCleanup(waiter.close)
        with holder.writing(), self.assertRaisesRegex(StoreError, "locked"), waiter.writing():
            pass


class _FrozenWorkers(task.Clock):
    """A reactor whose processes neither answer nor end."""

    def __init__(self):
        super().__init__()
        self.signals = []

    def adoptStreamConnection(self, descriptor, family, factory):
        factory.buildProtocol(None).makeConnection(StringTransport())

    def spawnProcess(self, worker, *_, **__):
        worker.transport = SimpleNamespace(pid=0, signalProcess=self.signals.append)


class WorkerTests(TestCase):
    def test_a_frozen_worker_is_left_out_and_then_killed(self):
        self.patch(supervisor, "Host", lambda *_, **__: None)
        file, clock = write_config(scratch(self), store={"postgres": None}), _FrozenWorkers()
        service = supervisor.Supervisor(file, config.load(file), {}, clock)
        service.startService()
        asking = Deferred.fromCoroutine(service._ask_all("figures"))
        clock.advance(4)
        self.assertNoResult(asking)
        clock.advance(1)
        self.assertEqual(self.successResultOf(asking), [])
        service.stopService()
        clock.advance(59)
        self.assertEqual(clock.signals, ["TERM"])
        clock.advance(1)
        self.assertEqual(clock.signals, ["TERM", "KILL"])


class DevicePageTests(EPACase):
    async def test_requests_for_links_do_not_pile_up_behind_the_store(self):
        async def ask():
            form = {"Content-Type": "application/x-www-form-urlencoded"}
            return (await self.post("gateway", "/geraete", "kvnr=X110000001", form)).status

        self.patch(pages, "MAX_WAITING_REQUESTS", 2)
        await self.start()
        free = threading.Event()
        self.addCleanup(free.set)
        self.server.write(lambda tx: free.wait(60))
        self.assertEqual([await ask() for _ in range(3)], [200, 200, 503])
        free.set()
        await self.server.write(lambda tx: None)
        self.assertEqual(await ask(), 200)
