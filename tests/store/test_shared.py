"""Counters and locks, in memory and in Redis; and leases."""

from twisted.internet import reactor, task
from twisted.internet.defer import Deferred, gatherResults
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

    async def test_a_lost_lock_is_not_taken_again(self):
        self.patch(service, "LOCK_TIME", 1)
        board = self.board()
        async with self.process(board).alone("door", "a") as hold:
            await hold.confirm()
            await board.give_back(hold._key, hold._holder)
            await task.deferLater(reactor, 0.5)
            with self.assertRaisesRegex(StoreError, "lost"):
                await hold.confirm()

    async def test_a_busy_process_lets_the_others_have_their_turn(self):
        busy, other, steps = self.process(), self.process(), []

        async def visit(process):
            async with process.alone("door", "a"):
                steps.append(process)
                await task.deferLater(reactor, 0.01)

        await other.check()
        visits = [Deferred.fromCoroutine(visit(busy)) for _ in range(40)]
        await eventually(lambda: steps)
        before = len(steps)
        await visit(other)
        await gatherResults(visits)
        self.assertLess(steps.index(other), before + 5)

    async def test_one_who_dies_in_line_holds_up_the_rest_only_briefly(self):
        self.process(board := self.board())
        taken = [await board.take("door", name, 60) for name in ("first", "dead", "last")]
        await board.give_back("door", "first")
        self.assertEqual([*taken, await board.take("door", "last", 60)], [True, *[False] * 3])
        await eventually(lambda: board.take("door", "last", 60), 5)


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
        rows = "('silent', 7, 5), ('slow', 7, 8)"
        await database.write(lambda tx: tx.execute(f"INSERT INTO processes VALUES {rows}"))
        leases = Leases(database, clock, "watcher", 5, list)
        leases.startService()
        self.addCleanup(leases.stopService)

        async def lives_after(beats, name="silent"):
            for _ in range(beats):
                await eventually(clock.getDelayedCalls)
                clock.advance(3600)
            await eventually(clock.getDelayedCalls)
            return bool(await self.server.query("SELECT 1 FROM processes WHERE id = ?", name))

        def fail(work):
            raise StoreError("away")

        self.assertTrue(await lives_after(3))
        outage = self.patch(database, "write", fail)
        self.assertTrue(await lives_after(10))
        outage.restore()
        self.assertTrue(await lives_after(5))
        self.assertFalse(await lives_after(1))
        self.assertTrue(await lives_after(2, "slow"))
        self.assertFalse(await lives_after(1, "slow"))

    async def test_a_claim_or_a_hand_over_whose_commit_is_in_doubt_counts_once(self):
        await self.start()
        database, doubted = self.server.host.store.database, set()
        write = database.write

        async def doubtful(work):
            result = await write(work)
            kind = type(result[0] if isinstance(result, tuple) else result).__name__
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

    async def test_a_greeting_declined_while_another_process_has_a_connection(self):
        await self.start(connections_per_host=1)
        self.peer.replies["greeting"] = "421 4.7.0 too many connections"
        for _ in range(3):
            await self.send(DORA)
        await self.settled()
        first = (await self.server.write(queue.select))[0]

        async def try_all(greeting, attempts):
            def prepare(tx):
                tx.execute("INSERT INTO processes VALUES ('other', 0, 999) ON CONFLICT DO NOTHING")
                tx.execute("UPDATE queue SET claimed_at = 1, held_by = 'other' WHERE id = ?", first)
                tx.execute("UPDATE queue SET due_at = 0, attempts = ?", attempts)

            async def done():
                return len(await self.server.query("SELECT 1 FROM queue WHERE due_at = 0")) == 1

            self.peer.replies["greeting"], self.peer.sessions = greeting, 0
            await self.server.write(prepare)
            self.server.host.relay.poll.wake()
            await eventually(done)
            self.assertEqual(self.peer.sessions, 2)
            return await self.server.query(
                "SELECT status FROM queue_recipients WHERE queue_id <> ?", first
            )

        self.assertEqual(await try_all("421 4.7.0 too many", 3), [("4.4.5",)] * 2)
        self.assertEqual(await try_all("554 5.7.0 too many", 0), [("4.4.5",)] * 2)
        self.assertEqual(await try_all("554 5.7.0 never", 1), [])

    async def test_a_host_without_mail_leaves_the_retention_to_others(self):
        kas = {"interface": "127.0.0.1", "port": 0, "verifier": "ca-file"}
        server = await self.provider(smtp=None, pop3=None, relay=None, kas=kas)
        await server.host.sweeps.idle()
        self.assertEqual(
            await server.query("SELECT title FROM chores"), [("Expiring attachments",)]
        )

    async def test_one_who_has_lost_its_claim_settles_nothing(self):
        await self.start()
        self.peer.replies["."] = HANG
        await self.send(DORA)
        await eventually(self.peer.hanging.is_set)
        await self.server.write(lambda tx: tx.execute("UPDATE queue SET held_by = 'another'"))
        self.peer.released.set()
        await self.server.host.relay.stopService()
        self.assertEqual(len(await self.server.write(queue.select)), 1)
