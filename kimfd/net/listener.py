"""A port with mutual TLS and limits on its connections."""

import errno
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import attrs
from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IListeningPort, IProtocol, IReactorTCP
from twisted.internet.protocol import Factory
from twisted.logger import Logger
from twisted.python.failure import Failure
from zope.interface import Interface

from kimfd.net.gate import Gate, Handshake, HandshakeFailed, VerifiedAddress
from kimfd.pki.errors import Refused
from kimfd.services import StartError
from kimfd.settings import Duration, IPAddress, Port, at_least, duration

log = Logger()

TURNED_AWAY_POLITELY = 32
"""Connections over a limit that get a handshake and a reply. Further ones are just closed."""

STOP_PATIENCE = 5

_BACKLOG = 1024
_OUTCOMES = (
    *("admitted", "certificate_refused", "handshake_failed", "hung_up"),
    *("closed", "max_connections", "max_connections_per_peer"),
)


@attrs.frozen(kw_only=True)
class ListenerSettings:
    port: Port
    interface: IPAddress = IPAddress("0.0.0.0")
    verifier: str = "tsl"
    max_connections: int = attrs.field(default=5000, validator=at_least(1))
    max_connections_per_peer: int = attrs.field(default=250, validator=at_least(1))
    handshake_timeout: Duration = attrs.field(default=duration("30s"), validator=at_least(1, "1s"))


class Protocols(Protocol):
    def buildProtocol(self, addr: VerifiedAddress) -> IProtocol:
        """For a peer that has been admitted."""


@runtime_checkable
class Polite(Protocol):
    """Without this, a connection over a limit is closed at once."""

    def turn_away(self, addr: VerifiedAddress) -> IProtocol:
        """For a peer that is over a limit."""


class IWindsDown(Interface):
    """A protocol whose work may outlast its connection, and that can end in good order."""

    def finished() -> Deferred[None]:
        """Fires when it does no more work."""

    def wind_down() -> None:
        """Answer what is being worked on, then close."""


class Listener(Service):
    def __init__(
        self,
        reactor: IReactorTCP,
        title: str,
        settings: ListenerSettings,
        handshake: Handshake,
        protocols: Protocols,
    ) -> None:
        self._reactor = reactor
        self._title = title
        self._settings = settings
        self._handshake = handshake
        self._protocols = protocols
        self.is_open = True
        self.outcomes = dict.fromkeys(_OUTCOMES, 0)
        self._port: IListeningPort | None = None
        self._served: dict[Gate, str] = {}
        self._surplus: set[Gate] = set()
        self._per_peer: Counter[str] = Counter()
        self._working: dict[Gate, IWindsDown] = {}

    @property
    def port(self) -> int:
        address: Any = self._listen().getHost()
        return int(address.port)

    @property
    def connections(self) -> int:
        return len(self._served)

    def set_open(self, is_open: bool) -> None:
        """While it is not, all connections are closed. The port stays bound; that may take root."""
        self.is_open = is_open
        if not is_open:
            for gate in [*self._served, *self._surplus]:
                gate.transport.abortConnection()

    def privilegedStartService(self) -> None:
        self._listen()

    def startService(self) -> None:
        Service.startService(self)
        where = f"{self._settings.interface} port {self.port}"
        log.info("{title} listens on {where}", title=self._title, where=where)

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        port, self._port = self._port, None
        gates = [*self._served, *self._surplus]
        for gate in gates:
            if (protocol := self._working.get(gate)) is None:
                gate.transport.abortConnection()
            else:
                # A mail that is being committed still gets its 250, or it would be sent again.
                protocol.wind_down()
                protocol.finished().addCallback(_close, gate)
        stopped = [maybeDeferred(port.stopListening)] if port else []
        return DeferredList([*stopped, *(gate.closed for gate in gates)])

    def _listen(self) -> IListeningPort:
        if self._port is None:
            port, interface = self._settings.port, self._settings.interface
            try:
                acceptor: Any = _Acceptor(self._accept)
                self._port = self._reactor.listenTCP(port, acceptor, _BACKLOG, interface)
            except CannotListenError as error:
                cause = error.socketError
                hint = "; ports below 1024 need root" if cause.errno == errno.EACCES else ""
                raise StartError(
                    f"{self._title} cannot listen on {interface} port {port}: "
                    f"{cause.strerror}{hint}"
                ) from error
        return self._port

    def _accept(self, host: str) -> Gate | None:
        if not self.is_open:
            self.outcomes["closed"] += 1
            return None
        if limit := self._limit_reached(host):
            self.outcomes[limit] += 1
            if len(self._surplus) >= TURNED_AWAY_POLITELY or not isinstance(
                self._protocols, Polite
            ):
                return None
            log.warn("{title}: connection refused, {limit} reached", title=self._title, limit=limit)
            gate = Gate(self._handshake, self._protocols.turn_away)
            self._surplus.add(gate)
        else:
            gate = Gate(self._handshake, self._protocols.buildProtocol)
            self._served[gate] = host
            self._per_peer[host] += 1
            gate.admitted.addBoth(self._count)
        gate.admitted.addCallbacks(self._note, self._log_failure, (gate,))
        # A peer that hangs up keeps its place until the work that it has caused is done.
        gate.closed.addCallback(lambda _: gate in self._working and self._working[gate].finished())
        gate.closed.addCallback(lambda _: self._forget(gate))
        return gate

    def _limit_reached(self, host: str) -> str | None:
        if self.connections >= self._settings.max_connections:
            return "max_connections"
        if self._per_peer[host] >= self._settings.max_connections_per_peer:
            return "max_connections_per_peer"
        return None

    def _count(self, result: IProtocol | Failure) -> Any:
        if not isinstance(result, Failure):
            self.outcomes["admitted"] += 1
        elif result.check(Refused):
            self.outcomes["certificate_refused"] += 1
        else:
            self.outcomes["handshake_failed" if result.check(HandshakeFailed) else "hung_up"] += 1
        return result

    def _note(self, protocol: IProtocol, gate: Gate) -> None:
        if IWindsDown.providedBy(protocol):
            self._working[gate] = protocol

    def _forget(self, gate: Gate) -> None:
        self._working.pop(gate, None)
        self._surplus.discard(gate)
        if (host := self._served.pop(gate, None)) is not None:
            self._per_peer[host] -= 1
            if not self._per_peer[host]:
                del self._per_peer[host]

    def _log_failure(self, failure: Failure) -> None:
        # A_2135 does not cover the peer's address. One who just hangs up is a health check.
        if failure.check(Refused, HandshakeFailed):
            log.warn("{title}: TLS refused: {cause}", title=self._title, cause=str(failure.value))


def _close(_: None, gate: Gate) -> None:
    gate.close(STOP_PATIENCE)


class _Acceptor(Factory[Any]):
    noisy = False

    def __init__(self, accept: Callable[[str], Gate | None]) -> None:
        self._accept = accept

    def buildProtocol(self, addr: Any) -> Gate | None:
        return self._accept(addr.host)
