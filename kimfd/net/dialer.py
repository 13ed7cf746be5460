"""Outgoing connections. A verified one checks the server's type, role and name in the handshake."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

import attrs
from cryptography import x509
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.endpoints import HostnameEndpoint, TCP4ClientEndpoint, TCP6ClientEndpoint
from twisted.internet.error import ConnectError, ConnectionClosed
from twisted.internet.interfaces import IProtocol, IReactorTime, IStreamClientEndpoint
from twisted.internet.protocol import Factory
from zope.interface import implementer

from kimfd.net.gate import Gate, Handshake, HandshakeFailed, HandshakeTimeout
from kimfd.pki.identity import Identity
from kimfd.pki.names import check_host_name, is_ip_address
from kimfd.pki.tls import ClientTLS, client_contexts
from kimfd.pki.verifier import ICertificateVerifier, Party, Peer, identify

CONNECT_TIMEOUT = 30
HANDSHAKE_TIMEOUT = 30


@implementer(IStreamClientEndpoint)
@attrs.frozen
class _Endpoint:
    _connect: Callable[[Any], Awaitable[IProtocol]]

    def connect(self, protocolFactory: Any) -> Deferred[IProtocol]:
        async def connect() -> IProtocol:
            return await self._connect(protocolFactory)

        return Deferred.fromCoroutine(connect())


class Dialer:
    """`resolve` gives a host's addresses; without it the system's resolver is asked."""

    def __init__(
        self,
        reactor: Any,
        clock: IReactorTime,
        identities: Sequence[Identity],
        resolve: Callable[[str], Awaitable[Sequence[str]]] | None = None,
    ) -> None:
        self._resolve = resolve
        self._reactor = reactor
        self._clock = clock
        self.use(identities)

    def use(self, identities: Sequence[Identity]) -> None:
        self._contexts = client_contexts(identities)

    def plain(self, host: str, port: int) -> IStreamClientEndpoint:
        resolve = self._resolve
        if resolve is None and not is_ip_address(host):
            return HostnameEndpoint(self._reactor, host, port, timeout=CONNECT_TIMEOUT)

        async def attempt(address: str, factory: Any) -> IProtocol:
            kind = TCP6ClientEndpoint if ":" in address else TCP4ClientEndpoint
            protocol: IProtocol = await kind(self._reactor, address, port, CONNECT_TIMEOUT).connect(
                factory
            )
            return protocol

        async def connect(factory: Any) -> IProtocol:
            *others, last = (
                [host] if resolve is None or is_ip_address(host) else await resolve(host)
            )
            for address in others:
                with suppress(ConnectError):
                    return await attempt(address, factory)
            return await attempt(last, factory)

        return _Endpoint(connect)

    def verified(
        self, host: str, port: int, verifier: ICertificateVerifier, parties: Sequence[Party]
    ) -> IStreamClientEndpoint:
        """Connecting fails with `Refused` if the server is none of `parties`, or not `host`."""

        async def judge(certificate: x509.Certificate) -> Peer:
            peer = await identify(verifier, certificate, parties)
            check_host_name(certificate, host)
            return peer

        async def attempt(context: Any, factory: Any) -> IProtocol:
            tls = ClientTLS(context, host)
            handshake = Handshake(tls, judge, HANDSHAKE_TIMEOUT, self._reactor, self._clock)
            gate = Gate(handshake, factory.buildProtocol)
            await self.plain(host, port).connect(_Once(gate))
            try:
                return await gate.admitted
            except CancelledError:
                gate.transport.abortConnection()
                raise

        async def connect(factory: Any) -> IProtocol:
            # A_17240: ECC first. TLS 1.2 does not tell a client which curves the server takes in
            # a certificate, so only a failed handshake shows that it must be RSA.
            *preferred, last = self._contexts
            for context in preferred:
                try:
                    return await attempt(context, factory)
                except HandshakeTimeout:
                    raise
                except (HandshakeFailed, ConnectionClosed):
                    continue
            return await attempt(last, factory)

        return _Endpoint(connect)


class _Once(Factory[Any]):
    noisy = False

    def __init__(self, protocol: IProtocol) -> None:
        self._protocol = protocol

    def buildProtocol(self, addr: object) -> IProtocol:
        return self._protocol
