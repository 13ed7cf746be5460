"""How a host is doing, over all its workers."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Mapping
from contextlib import suppress

import attrs
from cryptography import x509
from twisted.internet.interfaces import IReactorTime

from kimfd.crew import Crew
from kimfd.meter import Series
from kimfd.ops.history import History
from kimfd.ops.probe import KEPT_REFUSALS, TOPIC, Report
from kimfd.pki.tsl.keeper import Keeper
from kimfd.store.errors import StoreError
from kimfd.store.service import Store

# The rows hold headers, so only the first are read: ids sort by when a mail began to arrive.
_QUEUE = (
    "SELECT (SELECT count(*) FROM queued_mails), min(arrived_at)"
    " FROM (SELECT arrived_at FROM queued_mails ORDER BY id LIMIT 100) AS earliest"
)


@attrs.frozen
class Refusal:
    at: float
    port: str
    cause: str
    words: str


@attrs.frozen(kw_only=True)
class State:
    """None stands for what cannot be told just now."""

    faults: list[str]
    totals: Mapping[Series, float]
    connections: Mapping[str, int]
    workers: int
    workers_wanted: int
    memory: int
    queued: int | None
    oldest_queued: int | None
    free_space: int | None
    trust_lists: Mapping[str, float]
    certificates: Mapping[str, float]
    checks_clock: bool
    clock_offset: float | None


@attrs.define
class Monitor:
    store: Store
    crew: Crew
    clock: IReactorTime
    keepers: Mapping[str, Keeper]
    certificates: Mapping[str, x509.Certificate]
    """By their keys in the configuration."""
    clock_offset: Callable[[], float | None] | None
    history: History = attrs.field(init=False, factory=History)
    refusals: deque[Refusal] = attrs.field(init=False, factory=lambda: deque(maxlen=KEPT_REFUSALS))
    _totals: dict[Series, float] = attrs.field(init=False, factory=lambda: defaultdict(float))

    async def gather(self) -> list[Report]:
        reports: list[Report] = await self.crew.ask_all(TOPIC)
        counts = [(tuple(series), n) for report in reports for series, n in report["counts"]]
        for series, count in counts:
            self._totals[series] += count
        self.history.add(self.clock.seconds(), counts)
        refusals = [Refusal(*fields) for report in reports for fields in report["refusals"]]
        self.refusals += sorted(refusals, key=lambda refusal: refusal.at)
        return reports

    async def sample(self) -> None:
        await self.gather()

    async def faults(self) -> list[str]:
        """Empty while the host can do its work."""
        return await self._faults(await self.gather())

    async def state(self) -> State:
        reports = await self.gather()
        faults = await self._faults(reports)
        queued = oldest = free = None
        with suppress(StoreError):  # the faults tell of it, and the rest is still worth having
            free = await self.store.free_space()
            [(queued, oldest)] = await self.store.database.read(lambda tx: tx.all(_QUEUE))
        connections: Counter[str] = Counter()
        for report in reports:
            connections.update(report["connections"])
        return State(
            faults=faults,
            totals=dict(self._totals),
            connections=connections,
            workers=len(reports),
            workers_wanted=self.crew.size,
            memory=sum(report["memory"] for report in reports),
            queued=queued,
            oldest_queued=oldest,
            free_space=free,
            trust_lists={
                name: keeper.state.trust_list.next_update.timestamp()
                for name, keeper in self.keepers.items()
            },
            certificates={
                key: each.not_valid_after_utc.timestamp() for key, each in self.certificates.items()
            },
            checks_clock=self.clock_offset is not None,
            clock_offset=self.clock_offset() if self.clock_offset else None,
        )

    async def _faults(self, reports: list[Report]) -> list[str]:
        found = list(dict.fromkeys(fault for report in reports for fault in report["faults"]))
        try:
            await self.store.database.read(lambda tx: tx.one("SELECT 1 FROM blobs LIMIT 1"))
            await self.store.check_room()
            await self.store.shared.check()
        except StoreError as error:
            found.append(f"store: {error}")
        return found
