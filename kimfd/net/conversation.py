"""A server protocol that is one coroutine over a `Stream`."""

import attrs
from twisted.internet import task
from twisted.internet.defer import Deferred, succeed
from twisted.internet.interfaces import IReactorTime
from twisted.internet.protocol import Protocol, connectionDone
from twisted.logger import Logger
from twisted.python.failure import Failure
from zope.interface import implementer

from kimfd.meter import Meter
from kimfd.net.listener import IWindsDown
from kimfd.net.stream import Stream, StreamClosed

log = Logger()

_REQUESTS_PER_TURN = 16


@attrs.frozen
class Timing:
    reactor: IReactorTime
    clock: IReactorTime
    patience: float


@implementer(IWindsDown)
class Conversation(Protocol):
    def __init__(self, timing: Timing) -> None:
        self.timing = timing
        self.meter = Meter()
        """A listener puts its own in its place."""
        self._watchers: list[Deferred[None]] | None = []
        self._in_a_row = 0

    async def converse(self) -> None:
        raise NotImplementedError

    def connectionMade(self) -> None:
        self.stream = Stream(self.transport, self.timing.clock, self.timing.patience)
        Deferred.fromCoroutine(self._run())

    def dataReceived(self, data: bytes) -> None:
        self.stream.received(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.stream.lost()

    def finished(self) -> Deferred[None]:
        if self._watchers is None:
            return succeed(None)
        self._watchers.append(Deferred())
        return self._watchers[-1]

    def finish_up(self) -> None:
        self.stream.finish_up()

    def wind_down(self) -> None:
        self.stream.interrupt()

    async def take_turn(self, pipelined: bool) -> None:
        """Before each request: wait until the last reply is read, and let other peers have a go."""
        self._in_a_row = self._in_a_row + 1 if pipelined else 0
        if self._in_a_row > _REQUESTS_PER_TURN:
            self._in_a_row = 0
            await task.deferLater(self.timing.reactor, 0)
        await self.stream.drain()

    async def _run(self) -> None:
        try:
            await self.converse()
        except StreamClosed:
            pass
        except Exception:
            log.failure("A connection failed")
            self.stream.close(linger=5)
        watchers, self._watchers = self._watchers or [], None
        for watcher in watchers:
            watcher.callback(None)
