"""Counters and locks, in memory and in Redis; and leases."""

from twisted.internet import reactor, task
from twisted.internet.defer import Deferred
from twisted.trial.unittest import TestCase

from kimfd import config
from kimfd.config import ConfigError
from kimfd.mail.relay import queue
from kimfd.store.errors import StoreError
from kimfd.store.leases import Leases
from kimfd.store.shared import service
from kimfd.store.shared.board import MemoryBoard
from kimfd.store.shared.redis import RedisBoard, RedisURL
from kimfd.store.shared.service import Shared
from tests.mail.test_relay import RelayCase
from tests.support.hosts import BOB, DORA, eventually, scratch, write_config
from tests.support.peers import HANG
from tests.support.redis import Redis


class MemoryTests(TestCase):
    def setUp(self):
        self.memory = MemoryBoard(reactor)

    def board(self):
        return self.memory

    def process(self, board=None):
        shared = Shared(reactor, reactor, board or self.board())
        shared.startService()
        self.addCleanup(shared.stopService)
        return shared

    async def test_a_limit_counts_for_all_until_its_window_ends(self):
        one, other = (self.process().throttle("calls", 2, 1) for _ in range(2))
        waits = [await each.wait("a") for each in (one, other, one)]
        self.assertEqual([*waits, await other.wait("b")], [0, 0, 1, 0])
        await task.deferLater(reactor, 1.05)
        self.assertEqual(await one.wait("a"), 0)

    async def test_a_lock_is_kept_for_as_long_as_its_holder_lives(self):
        self.patch(service, "LOCK_TIME", 1)
        steps = []

        async def visit(name, seconds):
            async with self.process().alone("door", "a"):
                steps.append(f"{name} in")
                await task.deferLater(reactor, seconds)
                steps.append(f"{name} out")

        first = Deferred.fromCoroutine(visit("first", 1.5))
        await eventually(lambda: steps)
        await visit("second", 0)
        await first
        self.assertEqual(steps, ["first in", "first out", "second in", "second out"])

    async def test_the_lock_of_a_dead_holder_runs_out(self):
        self.process(board := self.board())
        self.assertTrue(await board.take("door", "dead", 1))
        await board.give_back("door", "another")
        self.assertFalse(await board.take("door", "another", 1))
        await eventually(lambda: board.take("door", "another", 1))


class RedisTests(MemoryTests):
    def setUp(self):
        self.redis = Redis(self)

    def board(self, old="", new=""):
        return RedisBoard(reactor, RedisURL.from_setting(self.redis.url.replace(old, new)))

    async def test_a_wrong_password_is_named(self):
        with self.assertRaisesRegex(StoreError, "WRONGPASS"):
            await self.process(self.board("p%40ss", "other")).check()

    def test_a_faulty_url_is_not_quoted(self):
        for url in ("http://:secret@x", "redis://:secret@x:port", "redis://:secret@x/db"):
            file = write_config(scratch(self), store={"redis": url})
            error = str(self.assertRaises(ConfigError, config.load, file))
            self.assertEqual(("store.redis" in error, "secret" in error), (True, False))


class LeaseTests(RelayCase):
    async def test_only_beats_that_reach_the_store_count_against_another(self):
        await self.start()
        database, clock = self.server.host.store.database, task.Clock()
        await database.write(lambda tx: tx.execute("INSERT INTO processes VALUES ('silent', 7)"))
        leases = Leases(database, clock, "watcher", 5, list)
        leases.startService()
        self.addCleanup(leases.stopService)

        async def lives_after(beats):
            for _ in range(beats):
                await eventually(clock.getDelayedCalls)
                clock.advance(3600)
            await eventually(clock.getDelayedCalls)
            return bool(await self.server.query("SELECT 1 FROM processes WHERE id = 'silent'"))

        def fail(work):
            raise StoreError("away")

        self.assertTrue(await lives_after(3))
        outage = self.patch(database, "write", fail)
        self.assertTrue(await lives_after(10))
        outage.restore()
        self.assertTrue(await lives_after(5))
        self.assertFalse(await lives_after(1))

    async def test_a_claim_or_a_hand_over_whose_commit_is_in_doubt_counts_once(self):
        await self.start()
        database, doubted = self.server.host.store.database, set()
        write = database.write

        async def doubtful(work):
            result = await write(work)
            kind = type(result).__name__
            if kind not in doubted and (kind == "Entry" or (doubted and kind == "Delivery")):
                doubted.add(kind)
                raise StoreError("the answer to COMMIT was lost")
            return result

        self.patch(database, "write", doubtful)
        await self.send(DORA, BOB)
        await eventually(lambda: self.server.host.relay.poll.wake() or len(doubted) == 2)
        await self.server.restart()
        self.assertEqual(self.peer.recipients, [DORA])
        self.assertEqual(len(await self.server.fetch(BOB)), 1)

    async def test_one_who_has_lost_its_claim_settles_nothing(self):
        await self.start()
        self.peer.replies["."] = HANG
        await self.send(DORA)
        await eventually(self.peer.hanging.is_set)
        await self.server.write(lambda tx: tx.execute("UPDATE queue SET held_by = 'another'"))
        self.peer.released.set()
        await self.server.host.relay.stopService()
        self.assertEqual(len(await self.server.write(queue.select)), 1)
