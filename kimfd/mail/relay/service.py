"""Work off the queue. Each domain has workers of its own, so a dead one holds up no other."""

from collections import Counter

from twisted.internet import task
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.mail.delivery import Delivery
from kimfd.mail.office import PostOffice
from kimfd.mail.relay import queue
from kimfd.mail.relay.courier import Attempt, Courier, Setback
from kimfd.mail.relay.queue import Entry
from kimfd.mail.relay.schedule import settle
from kimfd.mail.settings import RelaySettings
from kimfd.services import Job, Stack, Tasks
from kimfd.store.errors import StoreError

log = Logger()

POLL_INTERVAL = 1
"""New mail starts at once. This finds retries, and what `kimfd queue` has changed."""

STOP_PATIENCE = 5

_STORE_RETRY = 2
_BATCH = 200


class Relay(Stack):
    def __init__(
        self,
        office: PostOffice,
        courier: Courier,
        reactor: IReactorTime,
        clock: IReactorTime,
        settings: RelaySettings,
    ) -> None:
        Stack.__init__(self)
        self._office = office
        self._database = office.store.database
        self._courier = courier
        self._reactor = reactor
        self._settings = settings
        self._process = office.store.leases.process
        self._in_hand: set[str] = set()
        self._claiming = 0
        self._in_doubt = False
        self._resumed = False
        self._patient_until = 0
        self._workers: Counter[str] = Counter()
        self._short_handed: set[str] = set()
        """Domains with due mail for which no further worker was allowed."""
        self._tasks = self.add(Tasks())
        self.poll = self.add(Job(clock, "Reading the queue", POLL_INTERVAL, self._find_work))
        office.on_queued = self._hire

    def stopService(self) -> Deferred[None]:
        stopping = Stack.stopService(self)
        # Cutting off a peer that is about to say 250 would deliver that mail twice.
        self._courier.stop(at_once=False)
        timer = self._reactor.callLater(STOP_PATIENCE, self._courier.stop, True)
        return stopping.addCallback(lambda _: timer.cancel() if timer.active() else None)

    async def _find_work(self) -> None:
        now = self._office.now()
        if not self._resumed:
            await self._database.write(lambda tx: queue.resume(tx, now))
            self._resumed = True
            # Our own time away must not use up a mail's tries.
            self._patient_until = now + min(
                self._settings.retry_interval, self._settings.retry_period
            )
        await self._free_claims()
        for domain in await self._database.read(lambda tx: queue.due_domains(tx, now)):
            self._hire(domain)

    async def _free_claims(self) -> None:
        if await self._database.read(queue.abandoned):
            await self._database.write(lambda tx: queue.free(tx, queue.abandoned(tx)))
        # A claim that failed at its commit may stand all the same. Writes keep their order.
        if self._in_doubt and not self._claiming:
            known = set(self._in_hand)
            self._in_doubt = False
            try:
                await self._database.write(
                    lambda tx: queue.free(tx, set(queue.claims(tx, self._process)) - known)
                )
            except StoreError:
                self._in_doubt = True
                raise

    def _hire(self, domain: str) -> None:
        if not self._resumed:
            self.poll.wake()
        elif self.running and self._workers[domain] < self._settings.connections_per_host:
            self._workers[domain] += 1
            self._tasks.spawn(self._work(domain))
        else:
            self._short_handed.add(domain)

    async def _work(self, domain: str) -> None:
        try:
            while self.running and (entry := await self._claim(domain)):
                attempt = await self._attempt(entry)
                await self._settle(entry, attempt)
                self._in_hand.discard(entry.id)
                setback, shared = attempt.setback, attempt.unreachable or attempt.stalled
                if setback and shared and setback.status.startswith("4"):
                    await self._spread(domain, setback, attempt.unreachable)
                if domain not in self._short_handed:  # spares a write that would find nothing
                    break
                self._short_handed.remove(domain)
        except StoreError as error:
            log.error("The store failed: {cause}", cause=str(error))
        finally:
            self._workers[domain] -= 1
            if not self._workers[domain]:
                del self._workers[domain]
                self._short_handed.discard(domain)

    async def _claim(self, domain: str) -> Entry | None:
        now = self._office.now()
        self._claiming += 1
        try:
            entry, more = await self._database.write(
                lambda tx: queue.claim(tx, domain, self._process, now)
            )
        except StoreError:
            self._in_doubt = True
            raise
        finally:
            self._claiming -= 1
        if entry is not None:
            self._in_hand.add(entry.id)
        if more:
            self._hire(domain)
        return entry

    async def _attempt(self, entry: Entry) -> Attempt:
        try:
            return await self._courier.attempt(entry)
        except Exception:
            log.failure("Relaying failed")
            return Attempt(Setback("4.3.0", "451 4.3.0 Internal error").outcomes(entry))

    async def _settle(self, entry: Entry, attempt: Attempt) -> None:
        """Insist, because a mail whose hand-over is not recorded would be sent again."""

        def record(delivery: Delivery) -> None:
            if queue.holds(delivery.tx, self._process, entry):
                settle(delivery, entry, attempt.outcomes, self._settings, self._patient_until)

        # What our own stop has cut short is no reason to give a mail up.
        stopped = not self.running and attempt.setback is not None
        while not stopped:
            try:
                await self._office.deliver(record)
                self._office.store.collect_soon()
                return
            except StoreError as error:
                log.error("The store failed: {cause}", cause=str(error))
                stopped = not self.running
                await task.deferLater(self._reactor, 0 if stopped else _STORE_RETRY)

    async def _spread(self, domain: str, setback: Setback, unreachable: bool) -> None:
        """Spare the domain's other due mail from waiting in turn for the same time-out.

        If the host can be reached but stalls, that goes only for mail whose time is up.
        """
        now = self._office.now()
        arrived_by = None if unreachable else now - self._settings.retry_period
        count = _BATCH

        def batch(delivery: Delivery) -> None:
            nonlocal count
            found = queue.due(delivery.tx, domain, now, _BATCH, arrived_by)
            for entry in (queue.load(delivery.tx, entry_id) for entry_id in found):
                settle(
                    delivery, entry, setback.outcomes(entry), self._settings, self._patient_until
                )
            count = len(found)

        while count == _BATCH and self.running:
            await self._office.deliver(batch)
