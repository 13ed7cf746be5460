"""How far our clock is from the TI's, by SNTP (RFC 4330, 5905). It never sets the clock."""

import secrets
import statistics
import struct
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import CancelledError, Deferred, gatherResults, maybeDeferred
from twisted.internet.error import CannotListenError
from twisted.internet.protocol import DatagramProtocol
from twisted.logger import Logger

from kimfd.pki.names import is_ip_address
from kimfd.services import Job
from kimfd.settings import Server
from kimfd.ti.resolver import LookupFailed, NoSuchName

INTERVAL = 600
PATIENCE = 10
LATELY = 3 * INTERVAL
"""So that a lost packet or two leave no gap."""

_PORT = 123
# Leap, version and mode; stratum; reference id; the origin, receive and transmit timestamps.
_PACKET = struct.Struct("!BB10x4s8xQQQ")
_VERSION, _CLIENT, _SERVER, _UNSYNCHRONIZED = 4, 3, 4, 3
_YEARS_1900_TO_1970 = 2208988800
_SECOND = 2**32

log = Logger()


class _Unusable(Exception):
    """The server has answered, but not with the time."""


class _SentAway(_Unusable):
    pass


class ClockCheck(Service):
    """`resolve` gives a host's addresses; without it the system's resolver is asked."""

    def __init__(
        self,
        reactor: Any,
        servers: Sequence[Server],
        resolve: Callable[[str], Awaitable[Sequence[str]]] | None,
    ) -> None:
        self._reactor = reactor
        self._servers = list(dict.fromkeys(servers))
        self._resolve = resolve
        self._job = Job(reactor, "Checking the clock", INTERVAL, self._check)
        self._asking: list[Deferred[float]] = []
        self._silent: set[Server] = set()
        self._latest: tuple[float, float] | None = None

    @property
    def offset(self) -> float | None:
        """The seconds that our clock is behind. None if no server has answered lately."""
        if self._latest is None or self._reactor.seconds() - self._latest[0] > LATELY:
            return None
        return self._latest[1]

    def startService(self) -> None:
        Service.startService(self)
        self._job.startService()

    def stopService(self) -> Deferred[None]:
        Service.stopService(self)
        stopped = self._job.stopService()
        for asking in self._asking:
            asking.cancel()
        return stopped

    async def _check(self) -> None:
        self._asking = []
        tries = [Deferred.fromCoroutine(self._try(server)) for server in list(self._servers)]
        offsets = [o for o in await gatherResults(tries, consumeErrors=True) if o is not None]
        if offsets:  # among three or more, one that is wrong does not count
            self._latest = self._reactor.seconds(), statistics.median(offsets)

    async def _try(self, server: Server) -> float | None:
        asking = Deferred.fromCoroutine(self._ask(server))
        self._asking.append(asking)
        timer = self._reactor.callLater(PATIENCE, asking.cancel)
        try:
            offset = await asking
        except (
            CancelledError,
            CannotListenError,
            LookupFailed,
            NoSuchName,
            OSError,
            _Unusable,
        ) as error:
            if isinstance(error, _SentAway):
                self._servers.remove(server)
            elif server in self._silent or not self.running:
                return None
            self._silent.add(server)
            cause = str(error) or "no answer"
            log.warn("No time from {host}: {cause}", host=server.host, cause=cause)
            return None
        finally:
            if timer.active():
                timer.cancel()
        self._silent.discard(server)
        return offset

    async def _ask(self, server: Server) -> float:
        if is_ip_address(server.host):
            address = server.host
        elif self._resolve is None:
            address = await self._reactor.resolve(server.host)
        else:
            address = (await self._resolve(server.host))[0]
        # A new port for each question, connected so that the kernel drops what strangers send.
        question = _Question(self._reactor.seconds)
        port = self._reactor.listenUDP(0, question, "::" if ":" in address else "")
        try:
            port.connect(address, server.port or _PORT)
            return await question.send()
        finally:
            with suppress(CancelledError):
                await maybeDeferred(port.stopListening)


class _Question(DatagramProtocol):
    noisy = False

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        # In place of our time, which the server only has to echo: this cannot be guessed.
        self._nonce = secrets.randbits(64) | 1
        self._answer: Deferred[float] | None = None

    def send(self) -> Deferred[float]:
        self._sent = self._now()
        port: Any = self.transport
        port.write(_PACKET.pack(_VERSION << 3 | _CLIENT, 0, b"", 0, 0, self._nonce))
        self._answer = Deferred()
        return self._answer

    def connectionRefused(self) -> None:
        if self._answer is not None and not self._answer.called:
            self._answer.errback(_Unusable("it cannot be reached"))

    def stopProtocol(self) -> None:
        self.connectionRefused()  # with epoll, an ICMP error closes our port

    def datagramReceived(self, datagram: bytes, addr: object) -> None:
        if len(datagram) < _PACKET.size or self._answer is None or self._answer.called:
            return
        first, stratum, reference, origin, received, sent = _PACKET.unpack_from(datagram)
        # RFC 4330, 5: what is no answer to this question must not end the wait for one.
        if origin != self._nonce or first & 7 != _SERVER or not 1 <= first >> 3 & 7 <= _VERSION:
            return
        if stratum == 0 and reference in (b"DENY", b"RSTR"):  # RFC 5905, 7.4
            self._answer.errback(_SentAway("it denies us access, and is not asked again"))
        elif stratum == 0:
            self._answer.errback(_Unusable(f"it sends the code {reference!r}"))
        elif first >> 6 == _UNSYNCHRONIZED or stratum > 15 or not received or not sent:
            self._answer.errback(_Unusable("it is not synchronized"))
        else:  # RFC 5905, 8: the ways there and back cancel out
            self._answer.callback((_ahead(received, self._sent) + _ahead(sent, self._now())) / 2)


def _ahead(timestamp: int, now: float) -> float:
    """The difference is signed, so it stays right when NTP's seconds wrap in 2036."""
    ours = int(now * _SECOND) + _YEARS_1900_TO_1970 * _SECOND
    return float(((timestamp - ours + 2**63) % 2**64 - 2**63) / _SECOND)
