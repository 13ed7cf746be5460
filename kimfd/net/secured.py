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
from kimfd.pki import openssl

_HIGH_WATER = 128 * 1024
_RECORD_OVERHEAD = 29
_MAX_OWN_ANSWERS = 1024
"""Bytes. No back-pressure reaches a peer that makes TLS itself talk."""

_SMALL = 8 * 1024
_SHRINK_AFTER = 0.25
"""An idle connection must not keep a transfer's buffers. Renewing them each time would be slow."""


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
        self._size = self._own_answers = 0
        self._receiving = False
        self._timer: IDelayedCall | None = None
        self._shrinking: IDelayedCall | None = None
        self._producer: IPushProducer | None = None
        self._paused = False
        wire.on_drained = self._regulate

    def __getattr__(self, name: str) -> Any:
        return getattr(self._wire.tcp, name)

    def getHandle(self) -> SSL.Connection:
        return self._tls

    def receive(self, data: bytes, deliver: Callable[[bytes], object]) -> None:
        """Decrypt `data`, and what the handshake has left unread."""
        text, error = openssl.decrypt(self._tls, data)
        if len(data) > _SMALL:
            self._shrink_soon()
        if text and self.connected:
            self._receiving = True
            try:
                deliver(text)
            finally:
                self._receiving = False
        self._flush()
        if error is not None:
            self._say_goodbye()
            self.lost()
            self._on_end(None if isinstance(error, SSL.ZeroReturnError) else Failure(error))
        elif not text or len(data) - len(text) > _RECORD_OVERHEAD:
            self._send_own_answer()

    def lost(self) -> None:
        self.connected = self._can_write = False
        shrinking, self._shrinking = self._shrinking, None
        if shrinking is not None:
            shrinking.cancel()
        producer, self._producer = self._producer, None
        self._flush()  # only now, or the producer would take what is dropped for sent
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

    def pauseProducing(self) -> None:
        self._wire.pause()

    def resumeProducing(self) -> None:
        self._wire.resume()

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

    def _flush(self) -> None:
        timer, self._timer = self._timer, None
        if timer is not None and timer.active():
            timer.cancel()
        if self._written:
            self._send_written()
            self._regulate()

    def _send_written(self) -> None:
        text, self._written, self._size = b"".join(self._written), [], 0
        if self._can_write:
            try:
                for records in openssl.encrypt(self._tls, text):
                    self._wire.send(records)
            except SSL.Error:
                self.abortConnection()
            if len(text) > _SMALL:
                self._shrink_soon()

    def _shrink_soon(self) -> None:
        if self._shrinking is None and self.connected:
            self._shrinking = self._reactor.callLater(_SHRINK_AFTER, self._shrink)

    def _shrink(self) -> None:
        self._shrinking = None
        self._send_own_answer()
        openssl.renew_buffers(self._tls)

    def _send_own_answer(self) -> None:
        """TLS has one to a renegotiation."""
        if answer := openssl.output(self._tls):
            self._own_answers += len(answer)
            if self._own_answers > _MAX_OWN_ANSWERS:
                self.abortConnection()
            else:
                self._wire.send(answer)

    def _say_goodbye(self) -> None:
        if self._can_write:
            self._send_written()
            self._can_write = False
            with suppress(SSL.Error):
                self._tls.shutdown()
            self._wire.send(openssl.output(self._tls))

    def _regulate(self) -> None:
        # Counting what is not yet encrypted also makes a fast writer give way once in a while.
        full = self._size + self._wire.backlog > _HIGH_WATER
        if self._producer is not None and full != self._paused:
            self._paused = full
            (self._producer.pauseProducing if full else self._producer.resumeProducing)()
