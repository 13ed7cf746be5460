"""Wire the admin port, and the measuring behind it."""

from collections.abc import Callable

import attrs

from kimfd.host.base import Foundations
from kimfd.mail import trace
from kimfd.mail.office import PostOffice
from kimfd.mail.relay import queue
from kimfd.ops import history, probe
from kimfd.ops.admin import AdminPort, AdminSettings
from kimfd.ops.console.desk import Step, Waiting
from kimfd.ops.console.pages import Console
from kimfd.ops.monitor import Monitor
from kimfd.ops.probe import Probe
from kimfd.pki.tsl.verifier import TSLVerifier
from kimfd.services import Job
from kimfd.settings import below
from kimfd.store.sql import Transaction
from kimfd.ti.directory.client import Directory
from kimfd.ti.ntp import ClockCheck


def add_admin(host: Foundations, section: AdminSettings, office: PostOffice) -> AdminPort | None:
    """After all other services. Each worker measures, and the first one serves the port."""
    config, clock, explain = host.config, host.clock, section.explain_refusals
    keepers = {n: v.keeper for n, v in host.verifiers.items() if isinstance(v, TSLVerifier)}
    meters = [office.meter, *(s.meter for s in host if isinstance(s, TSLVerifier | Directory))]
    own = host.add(Probe(host.reactor, clock, host.listeners, keepers, meters, explain))
    host.crew.answer(probe.TOPIC, own.report)
    if host.crew.number:
        return None
    monitor = Monitor(host.store, host.crew, clock, keepers, host.certificates, _clock_offset(host))
    host.add(Job(clock, "Sampling the traffic", history.STEP, monitor.sample))
    retention = config.log.retention
    console = Console(monitor, _Desk(office, retention), config.host.name, retention, explain)
    with below("admin"):
        return host.add(AdminPort(host.ports, section, host.timing(60), monitor, console))


def _clock_offset(host: Foundations) -> Callable[[], float | None] | None:
    ti = host.config.ti
    if not ti.ntp_servers:
        return None
    resolve = host.resolver.addresses if ti.name_servers else None
    check = host.add(ClockCheck(host.reactor, ti.ntp_servers, resolve))
    return lambda: check.offset


@attrs.frozen
class _Desk:
    office: PostOffice
    retention: int

    async def queue(self, after: str, limit: int) -> list[Waiting]:
        def read(tx: Transaction) -> list[Waiting]:
            ids = tx.all("SELECT id FROM queue WHERE id > ? ORDER BY id LIMIT ?", after, limit)
            return [_waiting(queue.load(tx, entry_id)) for (entry_id,) in ids]

        return await self.office.store.database.read(read)

    async def retry(self, entry_id: str | None) -> None:
        now = self.office.now()

        def write(tx: Transaction) -> None:
            for each in queue.select(tx, entry_id):
                queue.make_due(tx, each, now)

        await self.office.store.database.write(write)

    async def trace(self, text: str, before: str | None, limit: int) -> list[Step]:
        await self.office.scribe.flush()
        since = self.office.now() - self.retention
        found = await self.office.store.database.read(
            lambda tx: trace.find(tx, text, since, before, limit)
        )
        return [Step(e.id, e.at, e.mail_id, e.sender, e.recipient, e.kind, e.detail) for e in found]


def _waiting(entry: queue.Entry) -> Waiting:
    mail = entry.mail
    return Waiting(
        id=entry.id,
        sender=mail.sender,
        recipients=[recipient.address.text for recipient in mail.envelope.recipients],
        arrived_at=mail.arrived_at,
        attempts=entry.attempts,
        due_at=entry.due_at,
        sending=entry.claimed_at is not None,
        setback=next((setback.diagnostic or "" for setback in entry.setbacks), ""),
    )
