"""Rate limits and mutual exclusion that hold across workers and hosts."""

import hashlib
import math
import random
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from weakref import WeakValueDictionary

import attrs
from twisted.application.service import IService
from twisted.internet import task
from twisted.internet.defer import DeferredLock
from twisted.internet.interfaces import IReactorTime

from kimfd.services import Stack, Tasks
from kimfd.store.errors import StoreError
from kimfd.store.shared.board import Board, MemoryBoard

LOCK_TIME = 9
"""A lock outlasts a dead holder by at most so many seconds. A living one prolongs it."""

_PATIENCE = 60


@attrs.frozen
class Throttle:
    _board: Board
    _kind: str
    _limit: int
    _window: int

    async def wait(self, name: str) -> int:
        """Count a use and return 0, or return the seconds until there may be another."""
        count, left = await self._board.count(_key(self._kind, name), self._window)
        return 0 if count <= self._limit else max(1, math.ceil(left))


@attrs.frozen
class Hold:
    """A lock can be lost while it is held: when Redis restarts, or its holder stalls."""

    _board: Board | None = None
    _key: str = ""
    _holder: str = ""

    async def confirm(self) -> None:
        """Raises `StoreError` unless it is certain that no one else has been inside so far."""
        if self._board and not await self._board.keep(self._key, self._holder, LOCK_TIME):
            raise StoreError("a lock was lost while it was held")


class Shared(Stack):
    """Without a `board`, this process is the only one."""

    def __init__(self, reactor: IReactorTime, clock: IReactorTime, board: Board | None) -> None:
        Stack.__init__(self)
        self._reactor = reactor
        self._is_alone = board is None
        self._board = board or MemoryBoard(clock)
        self._turns: WeakValueDictionary[tuple[str, str], DeferredLock] = WeakValueDictionary()
        if IService.providedBy(board):
            self.add(board)
        self._tasks = self.add(Tasks())

    async def check(self) -> None:
        await self._board.count("check", 1)

    def throttle(self, kind: str, limit: int, window: int) -> Throttle:
        return Throttle(self._board, kind, limit, window)

    @asynccontextmanager
    async def alone(self, kind: str, name: str) -> AsyncIterator[Hold]:
        """Wait until no one else is inside with this name. Raises `StoreError` if none can tell."""
        async with self._turns.setdefault((kind, name), DeferredLock()):
            if self._is_alone:
                yield Hold()
                return
            key, holder = _key(kind, name), secrets.token_hex(8)
            await self._take(key, holder)
            hold = Hold(self._board, key, holder)
            renewal = task.LoopingCall(lambda: self._tasks.spawn(self._prolong(hold)))
            renewal.clock = self._reactor
            renewal.start(LOCK_TIME / 3, now=False)
            try:
                yield hold
            finally:
                renewal.stop()
                self._tasks.spawn(self._give_back(key, holder))

    async def _take(self, key: str, holder: str) -> None:
        deadline, pause = self._reactor.seconds() + _PATIENCE, 0.002
        while not await self._board.take(key, holder, LOCK_TIME):
            if self._reactor.seconds() > deadline:
                raise StoreError("another process holds a lock for too long")
            await task.deferLater(self._reactor, pause * random.uniform(0.5, 1.5))
            pause = min(1.2 * pause, 0.02)  # short, as the lock lies idle until the next one asks

    async def _prolong(self, hold: Hold) -> None:
        with suppress(StoreError):  # a lost lock stays lost, so that its holder can find out
            await hold.confirm()

    async def _give_back(self, key: str, holder: str) -> None:
        with suppress(StoreError):  # then it runs out
            await self._board.give_back(key, holder)


def _key(kind: str, name: str) -> str:
    """Names are addresses, which have no business in another server's memory."""
    return f"{kind}:{hashlib.blake2s(name.encode(errors='replace'), digest_size=16).hexdigest()}"
