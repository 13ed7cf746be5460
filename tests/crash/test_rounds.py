"""A few of the rounds that `python -m tests.crash` runs, and the judge of their outcome."""

from twisted.internet import reactor
from twisted.trial.unittest import TestCase

from tests.crash.ledger import Fault, Ledger
from tests.crash.rounds import THREADS, Rounds
from tests.crash.server import World
from tests.support.hosts import scratch


class RoundsTests(TestCase):
    timeout = 400

    async def test_what_was_acknowledged_outlasts_kills(self):
        self.addCleanup(reactor.suggestThreadPoolSize, reactor.getThreadPool().max)
        reactor.suggestThreadPoolSize(THREADS)
        world = World(scratch(self))
        self.addCleanup(world.stop)
        rounds = Rounds(world, seed=1)
        await rounds.run(3)
        self.assertEqual([kind for kind in rounds.kinds if not rounds.counts[kind]], [])


class LedgerTests(TestCase):
    def setUp(self):
        self.ledger = Ledger("box")
        for key in ("kept", "open", "leaving", "gone"):
            self.ledger.offer(key, "whole")
        self.ledger.accepted("kept")
        self.ledger.deleting("leaving")
        self.ledger.deleted("gone")

    def complaint(self, *keys, content="whole"):
        try:
            self.ledger.compare([(key, content) for key in keys])
        except Fault as fault:
            return str(fault).removeprefix("box: ")
        return None

    def test_faults(self):
        self.assertEqual(self.complaint("kept", content="part"), "kept is not whole")
        self.assertEqual(self.complaint("kept", "gone"), "gone has come back")
        self.assertEqual(self.complaint("kept", "other"), "other was never sent")
        self.assertEqual(self.complaint("kept", "kept"), "something is there twice")
        self.assertEqual(self.complaint(), "kept is lost")

    def test_what_had_no_answer_may_go_either_way_but_only_once(self):
        self.assertIsNone(self.complaint("kept", "open"))
        self.assertEqual(self.complaint("kept", "open", "leaving"), "leaving has come back")
        self.assertEqual(self.complaint("kept"), "open is lost")
