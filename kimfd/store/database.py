"""SQL from the reactor: reads side by side, writes in grouped commits."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, closing
from typing import Any, TypeVar

from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.interfaces import IReactorFromThreads
from twisted.python.failure import Failure

from kimfd.services import Stack, StartError, Threads
from kimfd.store.errors import StoreError
from kimfd.store.schema import migrate
from kimfd.store.sql import Connection, Engine, Transaction

T = TypeVar("T")
Work = Callable[[Transaction], T]

_READERS = 4


class Database(Stack):
    def __init__(self, reactor: IReactorFromThreads, engine: Engine) -> None:
        Stack.__init__(self)
        self._engine = engine
        self._readers = self.add(Threads(reactor, "sql-read", _READERS))
        self._writer = self.add(Threads(reactor, "sql-write", 1))
        self._connections: dict[int, Connection] = {}
        self._waiting: list[tuple[Work[Any], Deferred[Any]]] = []
        self._committing = DeferredLock()

    def startService(self) -> None:
        try:
            with closing(self._engine.connect(patient=True)) as connection:
                migrate(connection)
        except StoreError as error:
            raise StartError(f"cannot open the store: {error}") from error
        Stack.startService(self)

    def stopService(self) -> Deferred[None]:
        return Deferred.fromCoroutine(self._close())

    def read(self, work: Work[T]) -> Deferred[T]:
        """Run `work` in a thread, on a consistent view."""
        return self._readers.run(self._read, work)

    def write(self, work: Work[T]) -> Deferred[T]:
        """Run `work` in a thread, and fire once its changes are on disk.

        Writes that arrive during a commit share the next one, and so its fsync. If `work` raises,
        its own changes are undone and the others' stay.
        """
        done: Deferred[T] = Deferred()
        self._waiting.append((work, done))
        if len(self._waiting) == 1:
            self._committing.run(self._commit_waiting)
        return done

    def connection(self) -> Connection:
        """The calling thread's own connection. It blocks, so the running reactor must not ask."""
        thread = threading.get_ident()
        if thread not in self._connections:
            self._connections[thread] = self._engine.connect()
        return self._connections[thread]

    def own_connection(self) -> AbstractContextManager[Connection]:
        """One more, for rare work that blocks. It is closed at the end of the block."""
        return closing(self._engine.connect())

    def _read(self, work: Work[T]) -> T:
        with self.connection().reading() as tx:
            return work(tx)

    async def _commit_waiting(self) -> None:
        group, self._waiting = self._waiting, []
        results = await self._writer.run(self._commit, [work for work, _ in group])
        for (_, done), result in zip(group, results, strict=True):
            if isinstance(result, Failure):
                done.errback(result)
            else:
                done.callback(result)

    def _commit(self, group: list[Work[Any]]) -> list[Any]:
        try:
            with self.connection().writing() as tx:
                if len(group) == 1:  # spares two round trips while other hosts wait
                    return [group[0](tx)]
                return [_isolated(tx, work) for work in group]
        except Exception:
            return [Failure() for _ in group]

    async def _close(self) -> None:
        await self._committing.run(lambda: None)
        await Stack.stopService(self)
        while self._connections:
            self._connections.popitem()[1].close()


def _isolated(tx: Transaction, work: Work[T]) -> T | Failure:
    """Run `work` so that its failure undoes nothing of the others in its group."""
    tx.execute("SAVEPOINT work")
    try:
        result: T | Failure = work(tx)
    except Exception as error:
        result = Failure()
        try:
            tx.execute("ROLLBACK TO SAVEPOINT work")
        except Exception:  # the engine has undone the whole transaction, as on a full disk
            raise error from None
    tx.execute("RELEASE SAVEPOINT work")
    return result
