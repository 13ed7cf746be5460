"""Load, kill, restart, compare."""

import random
import time
from collections import Counter
from unittest import mock

from click.testing import CliRunner
from twisted.internet import reactor, task
from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.threads import deferToThread

from kimfd.cli import main
from tests.crash.accounts import AccountLoad
from tests.crash.attachments import AttachmentLoad
from tests.crash.ledger import Fault, NotYet, expect, require
from tests.crash.mail import MailLoad
from tests.support.hosts import eventually

THREADS = 16

_LONGEST_WAIT = 0.5
_AIMED_EVERY = 8
_SHARE_OF_CUT_STARTS = 0.1
_PATIENCE = 60
_PATIENCE_AT_REST = 200
"""Enough for a lease to end, and for the next repair of the directory."""


class Rounds:
    """The seed fixes sizes and waits. Where a kill lands is still up to the scheduler."""

    def __init__(self, world, seed):
        self.counts = Counter()
        self._server, self._directory = world.server, world.directory
        self._chance = random.Random(seed)
        self._loads = [kind(world, self.counts) for kind in (MailLoad, AttachmentLoad, AccountLoad)]
        self.kinds = {name: step for load in self._loads for name, step in load.kinds.items()}
        self._killed, self._faults = False, []

    async def run(self, rounds, after_each=lambda number: None, patience=_PATIENCE_AT_REST):
        await self._server.start()
        for number in range(1, rounds + 1):
            aimed = number % _AIMED_EVERY == 2
            moment = self._between_directory_and_store if aimed else self._any_moment
            await self._load_and_kill(moment, last=number == rounds)
            if self._chance.random() < _SHARE_OF_CUT_STARTS:
                await self._kill_while_starting()
            await self._server.start()
            await self._check()
            after_each(number)
        await _at_last(self._check_at_rest, patience)
        await self._check()

    async def _load_and_kill(self, moment, last):
        self._killed, self._faults = False, []
        clients = [
            Deferred.fromCoroutine(self._repeat(kind, random.Random(self._chance.random())))
            for kind in self.kinds
        ]
        try:
            for kind in self.kinds:
                if last and not self.counts[kind]:
                    await self._acknowledgement(kind)
            await moment()
        finally:
            self._killed = True
            await self._kill()
            await DeferredList(clients)
        if self._faults:
            raise self._faults[0]

    async def _any_moment(self):
        """It counts from an acknowledgement, so that a slow machine too is killed at work."""
        await self._acknowledgement(self._chance.choice(list(self.kinds)))
        await task.deferLater(reactor, _LONGEST_WAIT * self._chance.random() ** 2)

    async def _between_directory_and_store(self):
        """The store follows the directory within milliseconds, which chance would miss."""
        change = self._directory.change

        def change_and_kill(*arguments):
            change(*arguments)
            self._killed = True
            self._server.signal()

        with mock.patch.object(self._directory, "change", change_and_kill):
            await self._change(lambda: self._killed, "the directory was never written")
        self.counts["kills between directory and store"] += 1

    def _acknowledgement(self, kind):
        return self._change(lambda: self.counts[kind], f"nothing was acknowledged for {kind}")

    async def _change(self, look, complaint):
        before, deadline = look(), time.monotonic() + _PATIENCE
        while look() == before and not self._faults:
            require(time.monotonic() < deadline, complaint)
            await task.deferLater(reactor, 0.001)

    async def _repeat(self, kind, chance):
        try:
            while not self._killed:
                await self.kinds[kind](chance)
                await task.deferLater(reactor, 0.01)
        except Fault as fault:
            self._faults.append(fault)
        except Exception as error:
            if self._killed:
                self.counts["clients cut off"] += 1
            else:
                self._faults.append(Fault(f"{kind} failed before the kill: {error!r}"))

    async def _kill_while_starting(self):
        """About when it recovers, which begins with a look into incoming/."""
        incoming = self._server.store.blob_folder / "incoming"
        left = set(incoming.iterdir())
        self._server.launch()
        await eventually(lambda: set(incoming.iterdir()) != left, _PATIENCE)
        await task.deferLater(reactor, self._chance.uniform(0, 0.1))
        await self._kill()
        self.counts["kills during a start"] += 1

    async def _kill(self):
        await self._server.kill()
        self.counts["kills"] += 1
        self.counts["files left half done"] += len(self._files("incoming/*/*"))
        output = self._server.output.read_text()
        require("Traceback" not in output, f"the server has logged a failure:\n{output}")

    async def _check(self):
        checks = [load.check() for load in self._loads] + [self._check_store()]
        results = await DeferredList(map(Deferred.fromCoroutine, checks), consumeErrors=True)
        for passed, result in results:
            if not passed:
                result.raiseException()

    async def _check_store(self):
        async def cleared():  # perhaps by another worker than the one that is ready
            strays = self._files("incoming/*/*")
            expect(not strays, f"left after the start: {strays}")

        await _at_last(cleared, 10)
        arguments = ["--config", str(self._server.file), "verify"]
        result = await deferToThread(CliRunner().invoke, main, arguments, catch_exceptions=False)
        require(result.exit_code == 0, f"kimfd verify says:\n{result.output}")

    async def _check_at_rest(self):
        for load in self._loads:
            await load.check_at_rest()
        sql = "SELECT id FROM blobs WHERE content IS NULL AND holders > 0"
        held = {name for (name,) in await self._server.query(sql)}
        odd = held ^ {path.name for path in self._files("**/*") if path.parent.name != "locks"}
        expect(not odd, f"files without a holder, or the reverse: {sorted(odd)}")

    def _files(self, pattern):
        return [path for path in self._server.store.blob_folder.glob(pattern) if path.is_file()]


async def _at_last(check, patience):
    """For what the server mends in its own time."""
    deadline = time.monotonic() + patience
    while True:
        try:
            return await check()
        except NotYet:
            if time.monotonic() > deadline:
                raise
        await task.deferLater(reactor, 0.5)
