"""A TCP connection that sends at once what the kernel will take, and reads in large steps."""

from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IDelayedCall, IPullProducer, IReactorTime
from zope.interface import implementer

_LARGEST_READ = 256 * 1024
_LARGEST_WRITE = 1024 * 1024

_BULK = 8 * 1024
"""Reads from this size on are part of a transfer, and not of a dialogue."""
_REST = 0.001


@implementer(IPullProducer)
class Wire:
    """Twisted's transport would ask the poller first, which triples the system calls of a reply."""

    def __init__(self, tcp: Any, reactor: IReactorTime) -> None:
        self.tcp = tcp
        self._reactor = reactor
        self._corked = False
        self._gathered = b""
        self._paused = False
        self._rest: IDelayedCall | None = None
        self._in_a_row = 0
        self.backlog = 0
        """The bytes that were left to the transport since it was last empty."""
        self.on_drained: Callable[[], None] | None = None
        tcp.setTcpNoDelay(True)
        tcp.bufferSize, tcp.SEND_LIMIT = _LARGEST_READ, _LARGEST_WRITE
        tcp.registerProducer(self, False)

    def cork(self) -> None:
        """Small pieces wait for `uncork`, to go out in one packet."""
        self._corked = True

    def uncork(self) -> None:
        self._corked = False
        self._send_gathered()

    def send(self, data: bytes | memoryview) -> None:
        if self._corked and len(self._gathered) + len(data) < _BULK:
            self._gathered += data
        else:
            self._send_gathered()
            self._send(data)

    def _send_gathered(self) -> None:
        if self._gathered:
            data, self._gathered = self._gathered, b""
            self._send(data)

    def _send(self, data: bytes | memoryview) -> None:
        tcp = self.tcp
        if not data or not tcp.connected or tcp.disconnecting:
            return
        if not self.backlog:
            sent = tcp.writeSomeData(data)
            if isinstance(sent, int):  # or else an error, which the transport will meet again
                data = data[sent:]
        if data:
            self.backlog += len(data)
            tcp.write(bytes(data))

    def pace(self, size: int) -> None:
        """After a read. A transfer that trickles in is left to gather for a moment."""
        self._in_a_row = self._in_a_row + 1 if size >= _BULK else 0
        if self._in_a_row > 1 and size < _LARGEST_READ // 2 and not (self._rest or self._paused):
            self.tcp.pauseProducing()
            self._rest = self._reactor.callLater(_REST, self._rested)

    def pause(self) -> None:
        self._paused = True
        self.tcp.pauseProducing()

    def resume(self) -> None:
        paused, self._paused = self._paused, False
        if paused and self._rest is None:
            self.tcp.resumeProducing()

    def close(self) -> None:
        """Once the backlog is sent."""
        self._send_gathered()
        self.tcp.unregisterProducer()
        self.tcp.loseConnection()

    def resumeProducing(self) -> None:
        self.backlog = 0
        if self.on_drained is not None:
            self.on_drained()

    def stopProducing(self) -> None:
        self.on_drained = None
        rest, self._rest = self._rest, None
        if rest is not None:
            rest.cancel()

    def _rested(self) -> None:
        self._rest = None
        if not self._paused:
            self.tcp.resumeProducing()
