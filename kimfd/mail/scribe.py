"""Traces what has no transaction of its own, many events to a commit; and forgets old events.

No reply waits for it. A crash costs the last seconds of these events, and nothing else.
"""

from collections import Counter
from collections.abc import Sequence

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.mail import trace
from kimfd.mail.trace import Event
from kimfd.meter import Meter
from kimfd.services import Job, Stack
from kimfd.store.errors import StoreError
from kimfd.store.service import Store

log = Logger()

INTERVAL = 2

REFUSALS_PER_HOUR = 2000
"""A refusal costs a peer next to nothing, so only so many are kept."""
REFUSALS_PER_HOUR_AND_PEER = 200

_MAX_PENDING = 20_000
_BATCH = 1000


class Scribe(Stack):
    def __init__(self, store: Store, clock: IReactorTime, meter: Meter) -> None:
        Stack.__init__(self)
        self._store = store
        self._clock = clock
        self._meter = meter
        self._pending: list[Event] = []
        self._hour = 0
        self._refusals = 0
        self._refusals_of: Counter[str] = Counter()
        self._job = self.add(Job(clock, "Writing the trace", INTERVAL, self._write))

    def stopService(self) -> Deferred[None]:
        return Stack.stopService(self).addCallback(lambda _: Deferred.fromCoroutine(self._write()))

    def note(self, event: Event) -> None:
        if len(self._pending) < _MAX_PENDING:
            self._pending.append(event)
        else:
            self._meter.count("trace_dropped")

    def note_refusal(self, peer: str, events: Sequence[Event]) -> None:
        if (hour := int(self._clock.seconds()) // 3600) != self._hour:
            self._hour, self._refusals, self._refusals_of = hour, 0, Counter()
        own = REFUSALS_PER_HOUR_AND_PEER - self._refusals_of[peer]
        kept = events[: min(own, REFUSALS_PER_HOUR - self._refusals)]
        for event in kept:
            self._refusals += 1
            self._refusals_of[peer] += 1
            self.note(event)
        self._meter.count("trace_dropped", by=len(events) - len(kept))

    def flush(self) -> Deferred[None]:
        self._job.wake()
        return self._job.idle()

    async def forget(self, retention: int) -> None:
        """In batches, so that the commits of new mail get in between."""
        before, deleted = int(self._clock.seconds()) - retention, _BATCH
        while deleted == _BATCH and self.running:
            deleted = await self._store.database.write(lambda tx: trace.forget(tx, before, _BATCH))

    async def _write(self) -> None:
        events, self._pending = self._pending, []
        if events:
            try:
                await self._store.check_room()  # the reserve is for deleting and reporting
                await self._store.database.write(lambda tx: trace.add(tx, events))
            except StoreError as error:
                self._meter.count("trace_dropped", by=len(events))
                log.warn("{count} events go untraced: {cause}", count=len(events), cause=str(error))
