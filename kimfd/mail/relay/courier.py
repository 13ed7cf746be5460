"""One attempt to hand a queue entry to its domain's hosts."""

from collections.abc import Callable, Sequence

import attrs
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.endpoints import connectProtocol
from twisted.internet.error import (
    ConnectError,
    ConnectingCancelledError,
    ConnectionClosed,
    DNSLookupError,
)
from twisted.internet.interfaces import IReactorTime, IStreamClientEndpoint

from kimfd.mail.dsn import Action, Outcome
from kimfd.mail.dsn.outcome import clipped
from kimfd.mail.relay import queue
from kimfd.mail.relay.client import Declined, ProtocolError, SMTPClient
from kimfd.mail.relay.pool import Pool, Target
from kimfd.mail.relay.queue import Entry
from kimfd.mail.settings import RelaySettings, Route
from kimfd.net.gate import HandshakeFailed
from kimfd.net.stream import Interrupted, PeerSilent, StreamClosed
from kimfd.pki.errors import Refused
from kimfd.store.errors import StoreError
from kimfd.store.service import Store
from kimfd.ti.resolver import LookupFailed, NoSuchName, Resolver

MAX_HOSTS = 5

_GRUDGE = 300
"""For so long, a host that could not be reached is tried after the others."""

_STOPPING = ("4.3.2", "kimfd is stopping")

# The status (RFC 3463) and the words for each way in which an attempt can go wrong.
_TROUBLE: dict[type[Exception], tuple[str, str]] = {
    LookupFailed: ("4.4.3", "DNS failed"),
    NoSuchName: ("4.4.4", "The host has no address"),
    DNSLookupError: ("4.4.4", "The host has no address"),
    CancelledError: _STOPPING,
    ConnectingCancelledError: _STOPPING,
    Interrupted: _STOPPING,
    ConnectError: ("4.4.1", "No connection"),
    Refused: ("4.7.5", "The server's certificate was refused"),
    HandshakeFailed: ("4.7.0", "TLS failed"),
    ConnectionClosed: ("4.4.2", "The connection was lost"),
    StreamClosed: ("4.4.2", "The connection was lost"),
    PeerSilent: ("4.4.2", "The server stopped answering"),
    ProtocolError: ("4.5.0", "The server broke the protocol"),
    StoreError: ("4.3.0", "The mail could not be read"),
}
_EXPECTED: tuple[type[Exception], ...] = (Declined, *_TROUBLE)


@attrs.frozen
class Setback:
    """What has hit all recipients alike."""

    status: str
    diagnostic: str
    host: str | None = None

    @classmethod
    def of(cls, error: Exception, host: str | None) -> "Setback":
        if isinstance(error, Declined):
            return cls(error.reply.status, error.reply.text, host)
        status, words = next(t for kind, t in _TROUBLE.items() if isinstance(error, kind))
        detail = "" if isinstance(error, StoreError) else str(error)
        return cls(status, clipped(f"451 {status} {words}: {detail}", 400).rstrip(":"), host)

    def outcomes(self, entry: Entry) -> list[Outcome]:
        action = Action.FAILED if self.status.startswith("5") else Action.DELAYED
        recipients = entry.mail.envelope.recipients
        return [Outcome(r, action, self.status, self.diagnostic, self.host) for r in recipients]


@attrs.frozen
class Attempt:
    outcomes: list[Outcome]
    setback: Setback | None = None
    unreachable: bool = False
    """No host would talk to us, so the domain's other mail would fare the same."""
    stalled: bool = False
    final: bool = False
    """No other host may be tried, since a recipient is settled or may have the mail."""


class Courier:
    def __init__(
        self,
        store: Store,
        resolver: Resolver,
        dial: Callable[[str, int], IStreamClientEndpoint],
        reactor: IReactorTime,
        clock: IReactorTime,
        host_name: str,
        settings: RelaySettings,
    ) -> None:
        self._store = store
        self._resolver = resolver
        self._dial = dial
        self._clock = clock
        self._host_name = host_name
        self._routes = {domain.lower(): route for domain, route in settings.routes.items()}
        self._pool = Pool(self._connect, reactor, clock, settings.connections_per_host)
        self._dialling: set[Deferred[SMTPClient]] = set()
        self._talking: set[SMTPClient] = set()
        self._down_until: dict[str, float] = {}
        self._stopping = False
        self._second = 0
        self._hosts: dict[str, Sequence[str]] = {}
        """This second's answers, since even the resolver's cache takes a thread to ask."""

    def stop(self, at_once: bool) -> None:
        """End all attempts. Unless `at_once`, spare those whose mail is on its way."""
        self._stopping = True
        self._pool.close()
        for dialling in list(self._dialling):
            dialling.cancel()
        for client in list(self._talking):
            if at_once or not client.data_begun:
                client.stream.interrupt()

    async def attempt(self, entry: Entry) -> Attempt:
        route = self._routes.get(entry.domain, Route())
        try:
            hosts = [route.host] if route.host else await self._mail_hosts(entry.domain)
        except NoSuchName as error:
            return _unreachable(entry, Setback("5.1.2", f"550 5.1.2 No such mail domain: {error}"))
        except LookupFailed as error:
            return _unreachable(entry, Setback.of(error, None))
        attempts = []
        now = self._clock.seconds()
        self._down_until = {host: end for host, end in self._down_until.items() if end > now}
        for host in sorted(hosts, key=self._down_until.__contains__)[:MAX_HOSTS]:
            attempts.append(await self._try_host(entry, (host, route.port)))
            if attempts[-1].final:
                return attempts[-1]
        # A host that would not even greet us has the last word only if all agree with it.
        return min(attempts, key=lambda a: (a.unreachable, a.outcomes[0].action is Action.FAILED))

    async def _mail_hosts(self, domain: str) -> Sequence[str]:
        if (second := int(self._clock.seconds())) != self._second:
            self._second, self._hosts = second, {}
        if (hosts := self._hosts.get(domain)) is None:
            hosts = self._hosts[domain] = await self._resolver.mail_hosts(domain)
        return hosts

    async def _try_host(self, entry: Entry, target: Target) -> Attempt:
        while True:
            try:
                client, used_before = await self._pool.take(target)
            except _EXPECTED as error:
                setback = Setback.of(error, target[0])
                if self._pool.is_working(target) or await self._is_crowded(entry, error):
                    # It only wants no further connection.
                    return Attempt(attrs.evolve(setback, status="4.4.5").outcomes(entry))
                self._down_until[target[0]] = self._clock.seconds() + _GRUDGE
                return _unreachable(entry, setback)
            self._down_until.pop(target[0], None)
            try:
                outcomes = await self._send(client, entry)
                return Attempt(
                    outcomes, final=any(o.action is not Action.DELAYED for o in outcomes)
                )
            except _EXPECTED as error:
                # A peer may close a connection that has been idle just as we take it.
                gone = isinstance(error, StreamClosed | Declined)
                if not (used_before and gone and not client.data_begun):
                    setback = Setback.of(error, target[0])
                    final = client.data_ended or setback.status.startswith("5")
                    stalled = isinstance(error, PeerSilent)
                    return Attempt(setback.outcomes(entry), setback, stalled=stalled, final=final)
            finally:
                self._pool.give_back(target, client)

    async def _is_crowded(self, entry: Entry, error: Exception) -> bool:
        """Whether the connections of our other processes may be why this one was turned away."""
        if not isinstance(error, Declined | StreamClosed | ConnectionClosed):
            return False
        # Processes that are all refused for good must not excuse each other for ever.
        if isinstance(error, Declined) and error.reply.code >= 500 and entry.attempts:
            return False
        process = self._store.leases.process
        try:
            return await self._store.database.read(
                lambda tx: queue.is_served_by_another(tx, entry.domain, process)
            )
        except StoreError:
            return True

    async def _send(self, client: SMTPClient, entry: Entry) -> list[Outcome]:
        client.data_begun = client.data_ended = False
        self._talking.add(client)
        try:
            if self._stopping:
                raise Interrupted
            async with self._store.download(entry.blob) as content:
                return await client.send(entry.mail.envelope, entry.blob.size, content)
        except BaseException:
            client.stream.abort()
            raise
        finally:
            self._talking.discard(client)
            if self._stopping:
                client.stream.abort()

    async def _connect(self, target: Target) -> SMTPClient:
        if self._stopping:
            raise Interrupted
        dialling = Deferred.fromCoroutine(self._greeted(target))
        self._dialling.add(dialling)
        try:
            return await dialling
        finally:
            self._dialling.discard(dialling)

    async def _greeted(self, target: Target) -> SMTPClient:
        client = SMTPClient(target[0], self._clock)
        await connectProtocol(self._dial(*target), client)
        try:
            await client.greet(self._host_name)
        except BaseException:
            client.stream.abort()
            raise
        return client


def _unreachable(entry: Entry, setback: Setback) -> Attempt:
    return Attempt(setback.outcomes(entry), setback, unreachable=True)
