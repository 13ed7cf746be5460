"""A port with mutual TLS and limits on its connections."""

from collections import Counter
from collections.abc import Callable
from time import perf_counter
from typing import Any, Protocol, runtime_checkable

import attrs
from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred, succeed
from twisted.internet.interfaces import IListeningPort, IProtocol
from twisted.internet.protocol import Factory
from twisted.logger import Logger
from twisted.python.failure import Failure
from zope.interface import Attribute, Interface

from kimfd.meter import Meter
from kimfd.net.admission import Admission
from kimfd.net.gate import Gate, Handshake, HandshakeFailed, VerifiedAddress
from kimfd.net.ports import Ports
from kimfd.pki.errors import Refused
from kimfd.settings import Duration, IPAddress, Port, at_least, duration

log = Logger()

TURNED_AWAY_POLITELY = 32
"""Connections over a limit that get a handshake and a reply. Further ones are just closed."""

TURNED_AWAY_IN_OVERLOAD = 4
"""Fewer, since the handshake is most of what serving them would cost."""

STOP_PATIENCE = 5

_OUTCOMES = (
    *("admitted", "certificate_refused", "handshake_failed", "hung_up"),
    *("closed", "max_connections", "max_connections_per_peer", "overload"),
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

    meter = Attribute("Where it counts. The listener sets it.")

    def finished() -> Deferred[None]:
        """Fires when it does no more work."""

    def finish_up() -> None:
        """Take no further request, but see the present one through."""

    def wind_down() -> None:
        """Answer what is being worked on, then close. Wait for the peer no more."""


class Listener(Service):
    def __init__(
        self,
        reactor: Any,
        title: str,
        settings: ListenerSettings,
        handshake: Handshake,
        protocols: Protocols,
        ports: Ports | None = None,
    ) -> None:
        self._reactor = reactor
        self._ports = ports or Ports(reactor)
        self._title = title
        self._settings = settings
        self._handshake = handshake
        self._protocols = protocols
        self.is_open = True
        self._draining = False
        self._admission = Admission(reactor)
        self.meter = Meter(*(("connection_attempts", outcome) for outcome in _OUTCOMES))
        self._port: IListeningPort | None = None
        self._number = settings.port
        self._served: dict[Gate, str] = {}
        self._surplus: set[Gate] = set()
        self._per_peer: Counter[str] = Counter()
        self._working: dict[Gate, IWindsDown] = {}

    @property
    def port(self) -> int:
        if not self._number:
            self.privilegedStartService()
        return self._number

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
        if self._port is None:
            place = (self._settings.interface, self._settings.port)
            self._port = self._ports.listen(self._title, *place, _Acceptor(self._accept))
            address: Any = self._port.getHost()
            self._number = address.port

    def startService(self) -> None:
        self.privilegedStartService()
        Service.startService(self)
        where = f"{self._settings.interface} port {self.port}"
        log.info("{title} listens on {where}", title=self._title, where=where)

    def drain(self, patience: float) -> Deferred[Any]:
        """Take no more connections, and fire once those at work are done or the time is up."""
        self._draining = True
        self.is_open = False
        working = list(self._working.values())
        for protocol in working:
            protocol.finish_up()
        done = DeferredList([self._stop_listening(), *(each.finished() for each in working)])
        timer = self._reactor.callLater(patience, _wind_down, working)
        return done.addCallback(lambda _: timer.cancel() if timer.active() else None)

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        gates = [*self._served, *self._surplus]
        for gate in gates:
            if (protocol := self._working.get(gate)) is None:
                gate.transport.abortConnection()
            else:
                # A mail that is being committed still gets its 250, or it would be sent again.
                protocol.wind_down()
                protocol.finished().addCallback(_close, gate)
        return DeferredList([self._stop_listening(), *(gate.closed for gate in gates)])

    def _stop_listening(self) -> Deferred[Any]:
        self._admission.stop()
        port, self._port = self._port, None
        return maybeDeferred(port.stopListening) if port else succeed(None)

    def _accept(self, host: str) -> Gate | None:
        if not self.is_open:
            self.meter.count("connection_attempts", "closed")
            return None
        if limit := self._limit_reached(host):
            self.meter.count("connection_attempts", limit)
            room = TURNED_AWAY_IN_OVERLOAD if limit == "overload" else TURNED_AWAY_POLITELY
            if len(self._surplus) >= room or not isinstance(self._protocols, Polite):
                return None
            log.warn("{title}: connection refused, {limit} reached", title=self._title, limit=limit)
            gate = Gate(self._handshake, self._protocols.turn_away)
            self._surplus.add(gate)
        else:
            gate = Gate(self._handshake, self._build)
            self._served[gate] = host
            self._per_peer[host] += 1
            gate.admitted.addBoth(self._count, perf_counter())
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
        return None if self._admission.take() else "overload"

    def _build(self, addr: VerifiedAddress) -> IProtocol:
        protocol = self._protocols.buildProtocol(addr)
        if IWindsDown.providedBy(protocol):
            protocol.meter = self.meter
        return protocol

    def _count(self, result: IProtocol | Failure, began: float) -> Any:
        if not isinstance(result, Failure):
            outcome = "admitted"
            self.meter.observe(perf_counter() - began, "request", "handshake")
        elif isinstance(refusal := result.value, Refused):
            outcome = "certificate_refused"
            self.meter.refuse(refusal.code.name.lower() if refusal.code else outcome, str(refusal))
        elif result.check(HandshakeFailed):
            outcome = "handshake_failed"
            self.meter.refuse(outcome, str(result.value))
        else:
            outcome = "hung_up"
        self.meter.count("connection_attempts", outcome)
        return result

    def _note(self, protocol: IProtocol, gate: Gate) -> None:
        if IWindsDown.providedBy(protocol):
            self._working[gate] = protocol
            if self._draining:
                protocol.finish_up()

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


def _wind_down(protocols: list[IWindsDown]) -> None:
    for protocol in protocols:
        protocol.wind_down()


def _close(_: None, gate: Gate) -> None:
    gate.close(STOP_PATIENCE)


class _Acceptor(Factory[Any]):
    noisy = False

    def __init__(self, accept: Callable[[str], Gate | None]) -> None:
        self._accept = accept

    def buildProtocol(self, addr: Any) -> Gate | None:
        return self._accept(addr.host)
