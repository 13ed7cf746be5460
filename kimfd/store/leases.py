"""Which processes on a store are alive, so that the work of a dead one is taken over.

Each process counts its beats in the store, and strikes off one whose count has stood still for
that one's lease, measured in beats of its own. So no clocks are compared, and an outage of the
database ends no lease.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.services import Job, Stack
from kimfd.store.database import Database
from kimfd.store.errors import StoreError
from kimfd.store.sql import Transaction

log = Logger()

LAPSED = "NOT EXISTS (SELECT 1 FROM processes WHERE processes.id = held_by)"
"""A condition on a table with the column `held_by`."""

LIVES = "EXISTS (SELECT 1 FROM processes WHERE processes.id = ?)"

_BEATS_PER_LEASE = 5

_Count = tuple[str, int, int]
"""A process, its beats and its lease."""


class Leases(Stack):
    def __init__(
        self,
        database: Database,
        reactor: IReactorTime,
        process: str,
        lease: int,
        found_dead: Callable[[], Iterable[str]],
    ) -> None:
        """`found_dead` names those whose lease the start need not wait out."""
        Stack.__init__(self)
        self.process = process
        self._database = database
        self._lease = lease
        self._found_dead = found_dead
        self._joined = False
        self._unchanged: Counter[_Count] = Counter()
        self.add(Job(reactor, "Renewing the lease", lease / _BEATS_PER_LEASE, self._beat))

    def stopService(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._leave())

    async def once(self, title: str, work: Callable[[], Awaitable[float | None]]) -> float | None:
        """A `Job`'s work that is left to the first living process to have asked for it."""
        if await self._database.write(lambda tx: _take_chore(tx, title, self.process)):
            return await work()
        return self._lease

    async def _beat(self) -> None:
        def beat(tx: Transaction) -> list[_Count]:
            if not self._joined:
                _end(tx, self._found_dead())
            return _beat(tx, self.process, self._lease)

        try:
            counts = await self._database.write(beat)
            self._unchanged = Counter({count: self._unchanged[count] + 1 for count in counts})
            silent = [count for count in counts if self._has_run_out(count)]
            self._joined = True
            if silent:
                await self._database.write(lambda tx: _strike_off(tx, silent))
                log.warn("A process on this store has gone silent; its work is taken over")
        except StoreError as error:
            self._unchanged.clear()
            log.error("The lease was not renewed: {cause}", cause=str(error))

    def _has_run_out(self, count: _Count) -> bool:
        return (self._unchanged[count] - 1) * self._lease >= count[2] * _BEATS_PER_LEASE

    async def _leave(self) -> None:
        await Stack.stopService(self)
        with suppress(StoreError):  # then the lease runs out
            await self._database.write(lambda tx: _end(tx, [self.process]))


def _end(tx: Transaction, processes: Iterable[str]) -> None:
    for process in processes:
        tx.execute("DELETE FROM processes WHERE id = ?", process)


def _beat(tx: Transaction, process: str, lease: int) -> list[_Count]:
    tx.execute(
        "INSERT INTO processes (id, beats, lease) VALUES (?,0,?)"
        " ON CONFLICT (id) DO UPDATE SET beats = processes.beats + 1",
        *(process, lease),
    )
    return tx.all("SELECT id, beats, lease FROM processes WHERE id <> ?", process)


def _strike_off(tx: Transaction, counts: list[_Count]) -> None:
    for process, beats, _ in counts:
        tx.execute("DELETE FROM processes WHERE id = ? AND beats = ?", process, beats)


def _take_chore(tx: Transaction, title: str, process: str) -> bool:
    if holder := tx.one(f"SELECT held_by FROM chores WHERE title = ? AND NOT {LAPSED}", title):
        return bool(holder[0] == process)
    tx.execute(
        "INSERT INTO chores (title, held_by) VALUES (?,?)"
        " ON CONFLICT (title) DO UPDATE SET held_by = excluded.held_by",
        *(title, process),
    )
    return True
