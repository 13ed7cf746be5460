"""Judge the peer's certificate inside a TLS 1.2 handshake, without blocking.

OpenSSL's verify callback cannot wait for OCSP. So the gate sits between TCP and TLS, and holds back
the first flight that we would send once the peer's certificate is known: our Finished as a server,
in a full or a resumed handshake, and our own certificate as a client. A good verdict lets the
flight go. A bad one replaces it with an alert, which needs no keys at that point. The application's
protocol is built only after both the verdict and the handshake (GS-A_4662).

    TCP <-> Gate <-> Twisted's TLS <-> _Inside <-> the application's protocol
"""

import enum
import hashlib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import attrs
from cryptography import x509
from OpenSSL import SSL
from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import (
    IAddress,
    IHandshakeListener,
    IOpenSSLClientConnectionCreator,
    IProtocol,
    IPushProducer,
    IReactorTime,
)
from twisted.internet.protocol import Factory, Protocol, connectionDone
from twisted.logger import Logger
from twisted.protocols.tls import TLSMemoryBIOFactory
from twisted.python.failure import Failure
from zope.interface import implementer

from kimfd.pki.errors import Code, Refused
from kimfd.pki.verifier import Peer

log = Logger()

_ALERT_RECORD = 21
_UNREADABLE = (ValueError, x509.InvalidVersion)
_MAX_EARLY_DATA = 64 * 1024


class Alert(enum.IntEnum):
    """RFC 5246, 7.2."""

    HANDSHAKE_FAILURE = 40
    BAD_CERTIFICATE = 42
    UNSUPPORTED_CERTIFICATE = 43
    CERTIFICATE_REVOKED = 44
    CERTIFICATE_EXPIRED = 45
    CERTIFICATE_UNKNOWN = 46
    UNKNOWN_CA = 48


_ALERTS = {
    Code.CERT_READ_ERROR: Alert.BAD_CERTIFICATE,
    Code.CERTIFICATE_NOT_VALID_MATH: Alert.BAD_CERTIFICATE,
    Code.CERTIFICATE_NOT_VALID_TIME: Alert.CERTIFICATE_EXPIRED,
    Code.CERT_REVOKED: Alert.CERTIFICATE_REVOKED,
    Code.CA_CERTIFICATE_REVOKED_IN_TSL: Alert.CERTIFICATE_REVOKED,
    Code.CA_CERT_MISSING: Alert.UNKNOWN_CA,
    Code.AUTHORITYKEYID_DIFFERENT: Alert.UNKNOWN_CA,
    Code.WRONG_KEYUSAGE: Alert.UNSUPPORTED_CERTIFICATE,
    Code.WRONG_EXTENDEDKEYUSAGE: Alert.UNSUPPORTED_CERTIFICATE,
    Code.CERT_TYPE_INFO_MISSING: Alert.UNSUPPORTED_CERTIFICATE,
    Code.CERT_TYPE_MISMATCH: Alert.UNSUPPORTED_CERTIFICATE,
    Code.CERT_TYPE_CA_NOT_AUTHORIZED: Alert.UNSUPPORTED_CERTIFICATE,
}


class HandshakeFailed(Exception):
    """TLS was tried and did not come about. The message is safe for logs."""


class HandshakeTimeout(HandshakeFailed):
    pass


@implementer(IAddress)
@attrs.frozen
class VerifiedAddress:
    """What `buildProtocol` is given behind a gate: where the peer is, and who."""

    tcp: IPv4Address | IPv6Address
    peer: Peer | None
    """None only on a port that admits anyone."""
    tls_session: bytes = attrs.field(repr=False)
    """The same for all connections that resume one TLS session, and for no other."""


@attrs.frozen
class Handshake:
    """How one side of a kind of connection shakes hands."""

    tls: Any
    """A client or a server connection creator from `kimfd.pki.tls`."""
    judge: Callable[[x509.Certificate], Awaitable[Peer]]
    timeout: float
    reactor: IReactorTime
    clock: IReactorTime
    admit_anyone: bool = False
    """A missing or refused certificate then only leaves the peer unidentified."""


class Gate(Protocol):
    """A protocol to TCP, and a transport to TLS."""

    transport: Any

    def __init__(
        self, handshake: Handshake, build: Callable[[VerifiedAddress], IProtocol | None]
    ) -> None:
        self.admitted: Deferred[IProtocol] = Deferred()
        """Fires with the connected application protocol, or fails with the reason."""
        self.closed: Deferred[None] = Deferred()
        self._handshake = handshake
        self._build = build
        self._inside = _Inside(self._shaken, self._ended)
        self._held: list[bytes] | None = None
        self._peer: Peer | None = None
        self._passed = False
        self._refused = False
        self._producer: IPushProducer | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.transport, name)

    def connectionMade(self) -> None:
        handshake = self._handshake
        self.transport.setTcpNoDelay(True)
        self._timer = handshake.clock.callLater(handshake.timeout, self._time_out)
        is_client = IOpenSSLClientConnectionCreator.providedBy(handshake.tls)
        inside = Factory.forProtocol(lambda: self._inside)
        factory = TLSMemoryBIOFactory(handshake.tls, is_client, inside, handshake.reactor)
        self._tls = factory.buildProtocol(self.transport.getPeer())
        self._tls.makeConnection(self)

    def dataReceived(self, data: bytes) -> None:
        if not self._refused:
            self._tls.dataReceived(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._stop_timer()
        try:
            self._tls.connectionLost(reason)
        finally:
            self.closed.callback(None)

    def close(self, patience: float) -> None:
        """Close once all is sent, without waiting for the peer's goodbye."""
        if not self.transport.disconnected:
            self._tls.loseConnection()
            self.loseConnection()
            self._stop_timer()
            self._timer = self._handshake.reactor.callLater(
                patience, self.transport.abortConnection
            )

    def write(self, data: bytes) -> None:
        if self._refused:
            return
        if self._passed or data[0] == _ALERT_RECORD:
            self.transport.write(data)
        elif self._held is not None:
            self._held.append(data)
        else:
            self._write_or_hold(data)

    def registerProducer(self, producer: IPushProducer, streaming: bool) -> None:
        self._producer = producer
        self.transport.registerProducer(producer, streaming)

    def unregisterProducer(self) -> None:
        self._producer = None
        self.transport.unregisterProducer()

    def loseConnection(self) -> None:
        # TLS has ended and drops all further writes. A producer must learn that now, and TCP
        # would not close while it has a paused one.
        if (producer := self._producer) is not None:
            self.unregisterProducer()
            producer.stopProducing()
        self.transport.loseConnection()
        if not self._timer.active() and not self.transport.disconnected:
            clock, patience = self._handshake.clock, self._handshake.timeout
            self._timer = clock.callLater(patience, self.transport.abortConnection)

    def _certificate(self) -> x509.Certificate | None:
        connection: SSL.Connection = self._tls.getHandle()
        return connection.get_peer_certificate(as_cryptography=True)

    def _write_or_hold(self, flight: bytes) -> None:
        try:
            certificate = self._certificate()
        except _UNREADABLE:
            unreadable = Refused(Code.CERT_READ_ERROR, "the certificate cannot be read")
            self._refuse(Alert.BAD_CERTIFICATE, unreadable)
            return
        if certificate is None:
            self.transport.write(flight)
        else:
            self._held = [flight]
            Deferred.fromCoroutine(self._judge(certificate))

    async def _judge(self, certificate: x509.Certificate) -> None:
        try:
            self._peer = await self._handshake.judge(certificate)
        except Refused as refusal:
            if not self._handshake.admit_anyone:
                alert = _ALERTS.get(refusal.code) if refusal.code else None
                self._refuse(alert or Alert.CERTIFICATE_UNKNOWN, refusal)
                return
            log.warn("A client certificate is ignored: {cause}", cause=str(refusal))
        if not self.admitted.called:
            self._passed = True
            self.transport.writeSequence(self._held)
            self._held = None
            self._admit_when_ready()

    def _shaken(self) -> None:
        if self._handshake.admit_anyone and not self._passed:
            with suppress(*_UNREADABLE):  # the next flight deals with that
                self._passed = self._certificate() is None
        self._admit_when_ready()

    def _admit_when_ready(self) -> None:
        if not self._passed or not self._inside.shaken or self.admitted.called:
            return
        self._stop_timer()
        session = hashlib.sha256(self._tls.getHandle().master_key()).digest()
        protocol = self._build(VerifiedAddress(self.transport.getPeer(), self._peer, session))
        assert protocol is not None
        self._inside.connect(protocol)
        self.admitted.callback(protocol)

    def _time_out(self) -> None:
        cause = HandshakeTimeout(f"no handshake within {self._handshake.timeout:g} seconds")
        if self.admitted.called:
            self.transport.abortConnection()
        else:
            self._refuse(Alert.HANDSHAKE_FAILURE, cause)

    def _refuse(self, alert: Alert, cause: Exception) -> None:
        if not self.admitted.called:
            self._refused = True
            self.transport.write(bytes([_ALERT_RECORD, 3, 3, 0, 2, 2, alert]))
            self.loseConnection()
            self.admitted.errback(cause)

    def _ended(self, reason: Failure) -> None:
        if not self.admitted.called:
            if isinstance(reason.value, SSL.Error):
                reason = Failure(HandshakeFailed(_describe(reason.value)))
            self.admitted.errback(reason)

    def _stop_timer(self) -> None:
        if self._timer.active():
            self._timer.cancel()


@implementer(IHandshakeListener)
class _Inside(Protocol):
    """Stands in for the application's protocol until there is one, then passes everything on."""

    transport: Any

    def __init__(self, on_handshake: Callable[[], None], on_end: Callable[[Failure], None]) -> None:
        self.shaken = False
        self._on_handshake = on_handshake
        self._on_end = on_end
        self._early = b""
        self._application: IProtocol | None = None

    def handshakeCompleted(self) -> None:
        self.shaken = True
        self._on_handshake()

    def connect(self, application: IProtocol) -> None:
        self._application = application
        early, self._early = self._early, b""
        if len(early) > _MAX_EARLY_DATA:
            self.transport.resumeProducing()
        application.makeConnection(self.transport)
        if early:
            application.dataReceived(early)

    def dataReceived(self, data: bytes) -> None:
        if self._application is not None:
            self._application.dataReceived(data)
            return
        self._early += data  # a client that does not wait for our Finished (RFC 7918)
        if len(self._early) > _MAX_EARLY_DATA:
            self.transport.pauseProducing()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if self._application is not None:
            self._application.connectionLost(reason)
        self._on_end(reason)


def _describe(error: SSL.Error) -> str:
    details = error.args[0] if error.args else None
    if isinstance(details, list) and details:
        return str(details[-1][-1])
    return "TLS error"
