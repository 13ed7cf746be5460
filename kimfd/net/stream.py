"""A connection that a coroutine reads and writes, with back-pressure in both directions."""

from contextlib import suppress
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IDelayedCall, IPushProducer, IReactorTime
from zope.interface import implementer

_READ_AHEAD = 128 * 1024
_MAX_SKIPPED = 1024 * 1024


class StreamClosed(Exception):
    """The connection has ended."""


class PeerSilent(Exception):
    """The peer has neither sent nor taken anything for too long."""


class Interrupted(Exception):
    """The server is stopping."""


class LineTooLong(Exception):
    """The next `read_line` skips what is left of the line."""


@implementer(IPushProducer)
class Stream:
    """The protocol passes on `received` and `lost`; one coroutine does all the rest.

    `patience` is how long any one wait for the peer may take. Our own work does not count.
    With `answers_early`, input also ends a `drain`.
    """

    def __init__(
        self, transport: Any, clock: IReactorTime, patience: float, answers_early: bool = False
    ) -> None:
        self._answers_early = answers_early
        self.patience = patience
        self.closed = False
        self._transport = transport
        self._clock = clock
        self._buffer = b""
        self._start = 0
        """Where the unread part of the buffer begins. The buffer is empty if there is none."""
        self._skipped = 0
        self._reading = True
        self._writable = True
        self._interrupted = False
        self._finishing = False
        self._between_requests = False
        self._waiter: Deferred[None] | None = None
        self._deadline = 0.0
        self._timer: IDelayedCall | None = None
        transport.registerProducer(self, True)

    def received(self, data: bytes) -> None:
        if self.closed:
            return
        self._buffer = self._take_all() + data
        if self._writable or self._answers_early:
            self._wake()
        if len(self._buffer) - self._start > _READ_AHEAD and self._reading and not self.closed:
            self._reading = False
            self._transport.pauseProducing()

    def lost(self) -> None:
        self._cancel_timer()
        self.stopProducing()

    def interrupt(self) -> None:
        """End the wait for the peer, or the next one. Our own work goes on until then."""
        self._interrupted = True
        self._wake()

    def finish_up(self) -> None:
        """Like `interrupt`, but only for `next_request`. So a transfer goes on to its end."""
        self._finishing = True
        self._wake()

    async def next_request(self) -> None:
        """Wait for its first byte."""
        self._between_requests = True
        try:
            self._check_open()
            while not self._buffer:
                await self._more()
        finally:
            self._between_requests = False

    async def read(self) -> bytes:
        """Whatever has arrived, and at least one byte."""
        self._check_open()
        while not self._buffer:
            await self._more()
        return self._take_all()

    async def read_or_end(self) -> bytes:
        """Like `read`, but also what came just before the connection ended, and then b""."""
        with suppress(StreamClosed):
            while not self._buffer:
                await self._more()
        return self._take_all()

    def unread(self, data: bytes) -> None:
        self._buffer = data + self._take_all()

    async def read_line(self, limit: int) -> bytes:
        """A line of up to `limit` bytes, without its CRLF or LF."""
        self._check_open()
        while self._skipped:
            await self._skip()
        while (end := self._buffer.find(b"\n", self._start, self._start + limit + 2)) < 0:
            if len(self._buffer) - self._start >= limit + 2:
                self._skipped = 1
                raise LineTooLong
            await self._more()
        line = self._buffer[self._start : end].removesuffix(b"\r")
        self._pass(end)
        if len(line) > limit:
            raise LineTooLong
        return line

    @property
    def has_input(self) -> bool:
        return bool(self._buffer)

    def read_ahead(self) -> None:
        """Before lying idle, or the end of the connection could go unnoticed."""
        self._reading = True
        self._transport.resumeProducing()

    def write(self, data: bytes) -> None:
        self._transport.write(data)

    async def drain(self) -> None:
        """Wait until the peer has taken most of what was written."""
        self._check_open()
        while not self._writable and not (self._answers_early and self._buffer):
            await self._wait()

    def close(self, linger: float) -> None:
        """Close in good order, or by force if the peer has not gone along after `linger`."""
        if self.closed:
            return
        self.closed = True
        self._cancel_timer()
        self._timer = self._clock.callLater(linger, self._transport.abortConnection)
        self._transport.unregisterProducer()
        self._transport.resumeProducing()  # TLS waits to read the peer's goodbye
        self._transport.loseConnection()

    def abort(self) -> None:
        if not self.closed:
            self._transport.abortConnection()
            self.stopProducing()

    def pauseProducing(self) -> None:
        self._writable = False

    def resumeProducing(self) -> None:
        self._writable = True
        self._wake()

    def stopProducing(self) -> None:
        self.closed = True
        self._wake()

    def _check_open(self) -> None:
        # Also with input left: a POP3 QUIT must not delete what its sender never received.
        if self.closed:
            raise StreamClosed
        if self._interrupted or (self._finishing and self._between_requests):
            raise Interrupted

    def _take_all(self) -> bytes:
        data, self._buffer, self._start = self._buffer[self._start :], b"", 0
        return data

    def _pass(self, line_end: int) -> None:
        self._start = line_end + 1
        if self._start == len(self._buffer):
            self._buffer, self._start = b"", 0

    async def _skip(self) -> None:
        end = self._buffer.find(b"\n", self._start)
        if end >= 0:
            self._pass(end)
            self._skipped = 0
            return
        self._skipped += len(self._take_all())
        if self._skipped > _MAX_SKIPPED:
            self.abort()
        await self._more()

    async def _more(self) -> None:
        if not self._reading:
            self.read_ahead()
        await self._wait()

    async def _wait(self) -> None:
        self._check_open()
        self._deadline = self._clock.seconds() + self.patience
        # The timer is moved only when it fires, not for each packet.
        if self._timer is None or self._timer.getTime() > self._deadline:
            self._cancel_timer()
            self._timer = self._clock.callLater(self.patience, self._check_deadline)
        self._waiter = Deferred()
        await self._waiter
        self._check_open()

    def _wake(self) -> None:
        waiter, self._waiter = self._waiter, None
        if waiter is not None:
            waiter.callback(None)

    def _check_deadline(self) -> None:
        self._timer = None
        if self._waiter is None:
            return
        left = self._deadline - self._clock.seconds()
        if left > 0:
            self._timer = self._clock.callLater(left, self._check_deadline)
        else:
            waiter, self._waiter = self._waiter, None
            waiter.errback(PeerSilent())

    def _cancel_timer(self) -> None:
        if self._timer is not None and self._timer.active():
            self._timer.cancel()
        self._timer = None
