"""Judge the peer's certificate inside a TLS 1.2 handshake, without blocking.

OpenSSL's verify callback cannot wait for OCSP. So the gate runs the handshake, and holds back
the first flight that we would send once the peer's certificate is known: our Finished as a server,
in a full or a resumed handshake, and our own certificate as a client. A good verdict lets the
flight go. A bad one replaces it with an alert, which needs no keys at that point. The application's
protocol is built only after both the verdict and the handshake (GS-A_4662).

    TCP <-> Gate <-> Secured <-> the application's protocol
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
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.error import ConnectionLost
from twisted.internet.interfaces import IAddress, IProtocol, IReactorTime
from twisted.internet.protocol import Protocol, connectionDone
from twisted.logger import Logger
from twisted.python.failure import Failure
from zope.interface import implementer

from kimfd.net.secured import Secured
from kimfd.net.wire import Wire
from kimfd.pki import openssl
from kimfd.pki.errors import Code, Refused
from kimfd.pki.tls import ClientTLS, ServerTLS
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

    tls: ClientTLS | ServerTLS
    judge: Callable[[x509.Certificate], Awaitable[Peer]]
    timeout: float
    reactor: IReactorTime
    clock: IReactorTime
    admit_anyone: bool = False
    """A missing or refused certificate then only leaves the peer unidentified."""


class Gate(Protocol):
    """The protocol on TCP. It shakes hands, and then passes everything through `Secured`."""

    transport: Any

    def __init__(
        self, handshake: Handshake, build: Callable[[VerifiedAddress], IProtocol | None]
    ) -> None:
        self.admitted: Deferred[IProtocol] = Deferred()
        """Fires with the connected application protocol, or fails with the reason."""
        self.closed: Deferred[None] = Deferred()
        self._handshake = handshake
        self._build = build
        self._held: list[bytes] | None = None
        self._early = 0
        self._peer: Peer | None = None
        self._shaken = False
        self._passed = False
        self._inside: tuple[Secured, IProtocol] | None = None
        self._reason: Failure | None = None

    def connectionMade(self) -> None:
        handshake = self._handshake
        self._wire = Wire(self.transport, handshake.reactor)
        self._timer = handshake.clock.callLater(handshake.timeout, self._time_out)
        if isinstance(handshake.tls, ClientTLS):
            self._tls = handshake.tls.clientConnectionForTLS(self)
            self._tls.set_connect_state()
            self._shake()
        else:
            self._tls = handshake.tls.serverConnectionForTLS(self)
            self._tls.set_accept_state()

    def dataReceived(self, data: bytes) -> None:
        self._wire.cork()
        try:
            self._receive(data)
        finally:
            self._wire.uncork()

    def _receive(self, data: bytes) -> None:
        if self._inside is not None:
            secured, application = self._inside
            secured.receive(data, application.dataReceived)
            self._wire.pace(len(data))
        elif not self.admitted.called:
            self._tls.bio_write(data)
            if not self._shaken:
                self._shake()
                return
            # A client that does not wait for our Finished (RFC 7918). Nothing is decrypted yet.
            self._early += len(data)
            if self._early > _MAX_EARLY_DATA:
                self._wire.pause()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._stop_timer()
        self._wire.stopProducing()
        # Without TLS's goodbye, anyone on the way may have cut the stream short.
        reason = self._reason or Failure(ConnectionLost())
        inside, self._inside = self._inside, None
        try:
            if inside is not None:
                inside[0].lost()
                inside[1].connectionLost(reason)
            elif not self.admitted.called:
                self.admitted.errback(reason)
        finally:
            self.closed.callback(None)

    def close(self, patience: float) -> None:
        """Close once all is sent, without waiting for the peer's goodbye."""
        if self._inside is not None:
            self._inside[0].unregisterProducer()
            self._inside[0].loseConnection()
            self._hang_up(self._handshake.reactor, patience)

    def _shake(self) -> None:
        try:
            openssl.shake(self._tls)
            self._shaken = True
        except SSL.WantReadError:
            pass
        except SSL.Error as error:
            alert = openssl.output(self._tls)
            if alert.startswith(bytes([_ALERT_RECORD])):
                self._wire.send(alert)
            self._fail(HandshakeFailed(_describe(error)))
            return
        if flight := openssl.output(self._tls):
            self._send_or_hold(flight)
        if self._shaken and self._held is None and self._handshake.admit_anyone:
            with suppress(*_UNREADABLE):  # the flight has dealt with that
                self._passed = self._passed or self._certificate() is None
        self._admit_when_ready()

    def _certificate(self) -> x509.Certificate | None:
        return self._tls.get_peer_certificate(as_cryptography=True)

    def _send_or_hold(self, flight: bytes) -> None:
        if self._held is not None:
            self._held.append(flight)
            return
        try:
            certificate = None if self._passed else self._certificate()
        except _UNREADABLE:
            unreadable = Refused(Code.CERT_READ_ERROR, "the certificate cannot be read")
            self._refuse(Alert.BAD_CERTIFICATE, unreadable)
            return
        if certificate is None:
            self._wire.send(flight)
        else:
            self._held = [flight]
            Deferred.fromCoroutine(self._judge(certificate, self._held)).addErrback(self._crashed)

    def _crashed(self, failure: Failure) -> None:
        if not failure.check(CancelledError):
            log.failure("A connection failed", failure)
        self.transport.abortConnection()

    async def _judge(self, certificate: x509.Certificate, held: list[bytes]) -> None:
        try:
            self._peer = await self._handshake.judge(certificate)
        except Refused as refusal:
            if not self._handshake.admit_anyone:
                alert = _ALERTS.get(refusal.code) if refusal.code else None
                self._refuse(alert or Alert.CERTIFICATE_UNKNOWN, refusal)
                return
            log.warn("A client certificate is ignored: {cause}", cause=str(refusal))
        if not self.admitted.called:
            self._passed, self._held = True, None
            self._wire.send(b"".join(held))
            self._admit_when_ready()

    def _admit_when_ready(self) -> None:
        if not self._passed or not self._shaken or self.admitted.called:
            return
        self._stop_timer()
        session = hashlib.blake2s(self._tls.master_key() or b"").digest()
        protocol = self._build(VerifiedAddress(self.transport.getPeer(), self._peer, session))
        assert protocol is not None
        secured: Any = Secured(self._tls, self._wire, self._handshake.reactor, self._ended)
        self._inside = secured, protocol
        if self._early > _MAX_EARLY_DATA:
            self._wire.resume()
        protocol.makeConnection(secured)
        self.admitted.callback(protocol)
        self._receive(b"")

    def _time_out(self) -> None:
        cause = HandshakeTimeout(f"no handshake within {self._handshake.timeout:g} seconds")
        self._refuse(Alert.HANDSHAKE_FAILURE, cause)

    def _refuse(self, alert: Alert, cause: Exception) -> None:
        if not self.admitted.called:
            self._wire.send(bytes([_ALERT_RECORD, 3, 3, 0, 2, 2, alert]))
            self._fail(cause)

    def _fail(self, cause: Exception) -> None:
        self._hang_up(self._handshake.clock, self._handshake.timeout)
        self.admitted.errback(cause)

    def _ended(self, failure: Failure | None) -> None:
        self._reason = failure or connectionDone
        self._hang_up(self._handshake.clock, self._handshake.timeout)

    def _hang_up(self, clock: IReactorTime, patience: float) -> None:
        self._stop_timer()
        self._wire.close()
        # Twisted closes only once the socket is writable, which a peer can put off for ever.
        self._timer = clock.callLater(patience, self.transport.abortConnection)

    def _stop_timer(self) -> None:
        if self._timer.active():
            self._timer.cancel()


def _describe(error: SSL.Error) -> str:
    details = error.args[0] if error.args else None
    if isinstance(details, list) and details:
        return str(details[-1][-1])
    return "TLS error"
