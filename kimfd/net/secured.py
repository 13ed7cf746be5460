"""The transport that a protocol gets once TLS is set up.

Twisted's own hands each record of 16 KB up through all layers. This one hands up all that a read
has brought, and sends all that one turn of the reactor has written.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from OpenSSL import SSL
from twisted.internet.interfaces import IDelayedCall, IPushProducer, IReactorTime
from twisted.python.failure import Failure

from kimfd.net.wire import Wire

_RECORD = 16 * 1024
_PIECE = 4 * _RECORD
"""OpenSSL's buffers never shrink, so they get no more than this at a time."""

_ROOM = 2 * _PIECE
_HIGH_WATER = 128 * 1024


class Secured:
    """`on_end` is told when TLS has ended, with the error if it was not in good order."""

    def __init__(
        self,
        tls: SSL.Connection,
        wire: Wire,
        reactor: IReactorTime,
        on_end: Callable[[Failure | None], None],
    ) -> None:
        self.connected = True
        self.disconnecting = False
        self._tls = tls
        self._wire = wire
        self._reactor = reactor
        self._on_end = on_end
        self._can_write = True
        self._written: list[bytes] = []
        self._size = 0
        self._receiving = False
        self._timer: IDelayedCall | None = None
        self._producer: IPushProducer | None = None
        self._paused = False
        wire.on_drained = self._regulate

    def __getattr__(self, name: str) -> Any:
        return getattr(self._wire.tcp, name)

    def getHandle(self) -> SSL.Connection:
        return self._tls

    def receive(self, data: bytes, deliver: Callable[[bytes], object]) -> None:
        """Decrypt `data`, and what the handshake has left unread."""
        records: list[bytes] = []
        ended, failure = False, None
        try:
            for start in range(0, len(data) or 1, _PIECE):
                self._decrypt(memoryview(data)[start : start + _PIECE], records)
        except SSL.ZeroReturnError:
            ended = True
        except SSL.Error:
            ended, failure = True, Failure()
        if records and self.connected:
            self._receiving = True
            try:
                deliver(b"".join(records))
            finally:
                self._receiving = False
        self._flush()
        if not records and not ended:  # TLS may have an answer of its own, as to a renegotiation
            self._wire.send(pending_output(self._tls))
        if ended:
            self._say_goodbye()
            self.lost()
            self._on_end(failure)

    def lost(self) -> None:
        self.connected = self._can_write = False
        self._flush()
        producer, self._producer = self._producer, None
        if producer is not None:
            producer.stopProducing()

    def write(self, data: bytes) -> None:
        if self._can_write:
            self._written.append(data)
            self._size += len(data)
            if self._timer is None and not self._receiving:
                self._timer = self._reactor.callLater(0, self._flush)
            if self._size + self._wire.backlog > _HIGH_WATER:
                self._regulate()

    def writeSequence(self, data: Iterable[bytes]) -> None:
        self.write(b"".join(data))

    def loseConnection(self) -> None:
        """Say goodbye once no producer is left. TCP closes when the peer has said it too."""
        self.disconnecting = True
        if self._producer is None:
            self._say_goodbye()

    def abortConnection(self) -> None:
        self.disconnecting = True
        self.connected = self._can_write = False
        self._wire.tcp.abortConnection()

    def registerProducer(self, producer: IPushProducer, streaming: bool) -> None:
        assert streaming, "only push producers are supported"
        if self.connected:
            self._producer, self._paused = producer, False
        else:
            producer.stopProducing()

    def unregisterProducer(self) -> None:
        self._producer = None
        if self.disconnecting:
            self._say_goodbye()

    def _decrypt(self, piece: memoryview, records: list[bytes]) -> None:
        if piece:
            self._tls.bio_write(piece)
        try:
            while True:
                records.append(self._tls.recv(_RECORD))
        except SSL.WantReadError:
            pass

    def _flush(self) -> None:
        timer, self._timer = self._timer, None
        if timer is not None and timer.active():
            timer.cancel()
        if self._written:
            self._send_written()
            self._regulate()

    def _send_written(self) -> None:
        text, self._written, self._size = memoryview(b"".join(self._written)), [], 0
        records = []
        with suppress(SSL.Error):  # TLS has failed, and reading has told of it
            while text and self._can_write:
                text = text[self._tls.send(text[:_PIECE]) :]
                records.append(self._tls.bio_read(_ROOM))
        self._wire.send(b"".join(records))

    def _say_goodbye(self) -> None:
        if self._can_write:
            self._send_written()
            self._can_write = False
            with suppress(SSL.Error):
                self._tls.shutdown()
            self._wire.send(pending_output(self._tls))

    def _regulate(self) -> None:
        # Counting what is not yet encrypted also makes a fast writer give way once in a while.
        full = self._size + self._wire.backlog > _HIGH_WATER
        if self._producer is not None and full != self._paused:
            self._paused = full
            (self._producer.pauseProducing if full else self._producer.resumeProducing)()


def pending_output(tls: SSL.Connection) -> bytes:
    try:
        return tls.bio_read(_ROOM)
    except SSL.WantReadError:
        return b""
