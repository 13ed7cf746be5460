"""A TCP connection that sends at once what the kernel will take."""

from collections.abc import Callable
from typing import Any

from twisted.internet.interfaces import IPullProducer
from zope.interface import implementer

_LARGEST_READ = 256 * 1024
_LARGEST_WRITE = 1024 * 1024


@implementer(IPullProducer)
class Wire:
    """Twisted's transport would ask the poller first, which triples the system calls of a reply."""

    def __init__(self, tcp: Any) -> None:
        self.tcp = tcp
        self.backlog = 0
        """The bytes that were left to the transport since it was last empty."""
        self.on_drained: Callable[[], None] | None = None
        tcp.setTcpNoDelay(True)
        tcp.bufferSize, tcp.SEND_LIMIT = _LARGEST_READ, _LARGEST_WRITE
        tcp.registerProducer(self, False)

    def send(self, data: bytes) -> None:
        tcp = self.tcp
        if not tcp.connected or tcp.disconnecting:
            return
        if not self.backlog:
            sent = tcp.writeSomeData(data)
            if isinstance(sent, int):  # or else an error, which the transport will meet again
                data = data[sent:]
        if data:
            self.backlog += len(data)
            tcp.write(data)

    def close(self) -> None:
        """Once the backlog is sent."""
        self.tcp.unregisterProducer()
        self.tcp.loseConnection()

    def resumeProducing(self) -> None:
        self.backlog = 0
        if self.on_drained is not None:
            self.on_drained()

    def stopProducing(self) -> None:
        self.on_drained = None
