"""Runs deliveries from the reactor, and makes them known once they are on disk."""

from collections.abc import Callable

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.accounts.records import Account
from kimfd.compose import plain_mail
from kimfd.mail import mailbox
from kimfd.mail.delivery import Delivery, Rules
from kimfd.mail.message import Mail
from kimfd.mail.scribe import Scribe
from kimfd.mail.trace import Event, Kind
from kimfd.meter import Meter
from kimfd.store import blobs
from kimfd.store.blobs import Blob
from kimfd.store.service import Store
from kimfd.store.sql import Transaction
from kimfd.store.transfer import Upload

log = Logger()


class PostOffice:
    def __init__(self, store: Store, clock: IReactorTime, rules: Rules) -> None:
        self.store = store
        self.host_name = rules.host_name
        self.postmaster = rules.postmaster
        self.domains = rules.domains
        self.settings = rules.settings
        self.on_queued: Callable[[str], None] | None = None
        """Set by the relay, to be told of each domain for which mail has entered the queue."""
        self.meter = Meter(*(("mails", kind) for kind in Kind), ("trace_dropped",))
        self.scribe = Scribe(store, clock, self.meter)
        self._clock = clock
        self._rules = rules

    @property
    def relays(self) -> bool:
        return self.on_queued is not None

    def now(self) -> int:
        return int(self._clock.seconds())

    async def accept(self, mail: Mail, upload: Upload) -> None:
        """When this returns, the mail survives a power cut."""

        def accept(tx: Transaction, blob: Blob) -> Delivery:
            delivery = Delivery(tx, self._rules, mail.arrived_at)
            delivery.accept(mail, blob)
            return delivery

        self._announce(await upload.commit(accept))

    async def deliver(self, step: Callable[[Delivery], object]) -> None:
        """Run `step` in a transaction of its own."""
        now = self.now()

        def run(tx: Transaction) -> Delivery:
            delivery = Delivery(tx, self._rules, now)
            step(delivery)
            return delivery

        self._announce(await self.store.database.write(run))

    def post_notice(self, tx: Transaction, account: Account, subject: str, text: str) -> None:
        """A word from the provider, as part of another service's transaction."""
        now = self.now()
        fields = {
            "From": self.postmaster,
            "To": account.address.text,
            "Auto-Submitted": "auto-generated",
        }
        blob = blobs.add_inline(tx, plain_mail(fields, subject, text, self.host_name, now))
        mailbox.put(tx, account, blob, None, now, now + self.settings.generated_retention)

    def _announce(self, delivery: Delivery) -> None:
        for seconds in delivery.relay_times:
            self.meter.observe(seconds, "relay")
        for event in delivery.events:
            if event.kind is Kind.REFUSED:  # the intake tells of all refusals
                continue
            self.meter.count("mails", event.kind)
            log.info(
                "Mail {id} from {sender} to {recipient} {result}",
                id=event.mail_id,
                sender=event.sender,
                recipient=event.recipient,
                result=_result(event),
            )
        if self.on_queued is not None:
            for domain in delivery.queued_domains:
                self.on_queued(domain)


def _result(event: Event) -> str:
    gap = ": " if event.detail[:1].isdigit() else " "
    return f"{event.kind}{gap}{event.detail}".rstrip()
