"""Look names up at the TI's name servers, and nowhere else.

dnspython asks, in threads: Twisted's resolver does not turn to the next server after a SERVFAIL,
and its fallback to TCP has no time limit. The cache is on this side of the threads, so that a known
name never waits behind look-ups that hang.
"""

import random
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import dns.exception
import dns.flags
import dns.name
import dns.resolver
from dns.message import QueryMessage
from dns.name import Name
from dns.nameserver import Do53Nameserver
from dns.rdatatype import RdataType
from twisted.internet.defer import Deferred
from twisted.python.failure import Failure

from kimfd.services import Threads
from kimfd.settings import Server

LOOKUP_TIMEOUT = 8.0
SERVER_TIMEOUT = 2.0
CACHE_SIZE = 4096
LONGEST_TTL = 86400
LONGEST_NEGATIVE_TTL = 300

_MAX_ALIASES = 8

_Question = tuple[Name, RdataType]


class NoSuchName(Exception):
    """The name does not exist, or has no usable record. Asking again will not help."""


class LookupFailed(Exception):
    """No name server gave an answer. Try later."""


@attrs.frozen
class ServiceLocation:
    host: str
    port: int
    txt: dict[str, str] = attrs.field(hash=False)


@attrs.frozen
class _Answer:
    ttl: int
    records: tuple[Any, ...] = ()
    exists: bool = True
    alias: Name | None = None
    """Where a CNAME leads that the server has not followed to its end."""


class Resolver:
    """Each look-up raises `NoSuchName` or `LookupFailed`, or returns at least one result."""

    def __init__(
        self, servers: Sequence[Server], threads: Threads, now: Callable[[], float] = time.monotonic
    ) -> None:
        self._client = dns.resolver.Resolver(configure=False)
        self._client.nameservers = [Do53Nameserver(s.host, s.port or 53) for s in servers]
        self._client.timeout = SERVER_TIMEOUT
        self._threads = threads
        self._now = now
        self._cache: OrderedDict[_Question, tuple[float, _Answer]] = OrderedDict()
        self._waiting: dict[_Question, list[Deferred[_Answer]]] = {}

    async def mail_hosts(self, domain: str) -> list[str]:
        """The hosts to try, in order (RFC 5321, 5.1)."""
        name, deadline = _parse(domain), _deadline()
        exchanges = await self._records(name, RdataType.MX, deadline)
        if not exchanges:
            if not await self._addresses(name, deadline):
                raise NoSuchName(f"{_text(name)} has neither an MX record nor an address")
            return [_text(name)]
        exchanges.sort(key=lambda mx: (mx.preference, random.random()))
        hosts = [_text(mx.exchange) for mx in exchanges if mx.exchange != dns.name.root]
        if not hosts:  # RFC 7505
            raise NoSuchName(f"{_text(name)} takes no mail (null MX)")
        return list(dict.fromkeys(hosts))

    async def addresses(self, host: str) -> list[str]:
        """IPv4 addresses, or IPv6 addresses if there are none."""
        name = _parse(host)
        if found := await self._addresses(name, _deadline()):
            return found
        raise NoSuchName(f"{_text(name)} has no address")

    async def services(self, name: str) -> list[ServiceLocation]:
        """Every instance of a service like _kas._tcp.kim.telematik, best first (RFC 6763)."""
        service, deadline = _parse(name), _deadline()
        found = []
        for pointer in await self._records(service, RdataType.PTR, deadline):
            try:
                targets = await self._records(pointer.target, RdataType.SRV, deadline)
                texts = await self._records(pointer.target, RdataType.TXT, deadline)
            except NoSuchName:
                continue
            # RFC 2782: the target "." says that the service is not offered.
            found += [(srv, texts) for srv in targets if srv.target != dns.name.root]
        if not found:
            raise NoSuchName(f"nobody offers {_text(service)}")
        found.sort(key=lambda pair: (pair[0].priority, -pair[0].weight))
        return [ServiceLocation(_text(srv.target), srv.port, _pairs(texts)) for srv, texts in found]

    async def _addresses(self, name: Name, deadline: float) -> list[str]:
        records = await self._records(name, RdataType.A, deadline)
        records = records or await self._records(name, RdataType.AAAA, deadline)
        return [record.address for record in records]

    async def _records(self, name: Name, kind: RdataType, deadline: float) -> list[Any]:
        """Empty if the name has only records of other kinds."""
        target = name
        for _ in range(_MAX_ALIASES):
            answer = await self._answer((target, kind), deadline)
            if not answer.exists:
                raise NoSuchName(f"{_text(name)} does not exist in the DNS")
            if answer.alias is None:
                return list(answer.records)
            target = answer.alias
        raise LookupFailed(f"the CNAME records of {_text(name)} do not end")

    async def _answer(self, question: _Question, deadline: float) -> _Answer:
        if question in self._cache:
            expires, answer = self._cache[question]
            if self._now() < expires:
                self._cache.move_to_end(question)
                return answer
            del self._cache[question]
        # Each caller waits on a Deferred of its own, and so can give up without the others.
        answered: Deferred[_Answer] = Deferred()
        waiting = self._waiting.setdefault(question, [])
        waiting.append(answered)
        if len(waiting) == 1:
            asking = self._threads.run(_ask, self._client, *question, deadline)
            asking.addBoth(self._share, question)
        return await answered

    def _share(self, result: _Answer | Failure, question: _Question) -> None:
        if isinstance(result, _Answer) and result.ttl:
            self._cache[question] = self._now() + result.ttl, result
            if len(self._cache) > CACHE_SIZE:
                self._cache.popitem(last=False)
        for answered in self._waiting.pop(question):
            answered.callback(result)


def _ask(client: dns.resolver.Resolver, name: Name, kind: RdataType, deadline: float) -> _Answer:
    """Blocks. The time spent waiting for a thread counts towards the deadline."""
    failed = f"the {kind.name} look-up of {_text(name)} failed"
    if not client.nameservers:
        raise LookupFailed(f"{failed}: ti.name_servers names no server")
    try:
        patience = deadline - time.monotonic()
        answer = client.resolve(name, kind, raise_on_no_answer=False, lifetime=patience)
    except dns.resolver.NXDOMAIN as error:
        return _Answer(_negative_ttl(error.kwargs["responses"][name]), exists=False)
    except dns.exception.Timeout:
        raise LookupFailed(f"{failed}: no name server answered in time") from None
    except dns.exception.DNSException as error:
        causes = [f"{server}: {cause}" for server, _, _, cause, _ in error.kwargs.get("errors", ())]
        raise LookupFailed(f"{failed}: {'; '.join(causes) or error}") from None
    ttl = min(answer.chaining_result.minimum_ttl, LONGEST_TTL)
    if answer.rrset is not None:
        return _Answer(ttl, tuple(answer.rrset))
    if answer.canonical_name != name:
        return _Answer(ttl, alias=answer.canonical_name)
    # A referral looks like "no such record", but must not send mail back.
    if not answer.response.flags & (dns.flags.AA | dns.flags.RA):
        raise LookupFailed(f"{failed}: {answer.nameserver} does not resolve that name")
    return _Answer(_negative_ttl(answer.response))


def _negative_ttl(response: QueryMessage) -> int:
    """RFC 2308, 5: the SOA record says how long a denial holds; without one it is not kept."""
    soas = [rrset for rrset in response.authority if rrset.rdtype == RdataType.SOA]
    return min(soas[0].ttl, soas[0][0].minimum, LONGEST_NEGATIVE_TTL) if soas else 0


def _pairs(texts: Iterable[Any]) -> dict[str, str]:
    """RFC 6763, 6.4: keys have no letter case, and only the first of a name counts."""
    pairs: dict[str, str] = {}
    for record in texts:
        for string in record.strings:
            key, _, value = string.decode(errors="replace").partition("=")
            if key:
                pairs.setdefault(key.lower(), value)
    return pairs


def _deadline() -> float:
    return time.monotonic() + LOOKUP_TIMEOUT


def _parse(text: str) -> Name:
    try:
        return dns.name.from_text(text.encode("ascii"))
    except (dns.exception.DNSException, ValueError):
        raise NoSuchName(f"{text[:100]!a} is no DNS name") from None


def _text(name: Name) -> str:
    return name.to_text(omit_final_dot=True).lower()
