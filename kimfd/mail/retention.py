"""Delete what has had its time (A_22415, A_2155). The sender is not told (A_2154)."""

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.accounts import absence, records, retirement
from kimfd.mail import mailbox
from kimfd.mail.settings import MailSettings
from kimfd.mail.trace import Kind
from kimfd.meter import Meter
from kimfd.store.service import Store
from kimfd.store.sql import Transaction

log = Logger()

INTERVAL = 60

_BATCH = 500


class Retention:
    def __init__(
        self, store: Store, clock: IReactorTime, settings: MailSettings, meter: Meter
    ) -> None:
        self._meter = meter
        self._store = store
        self._clock = clock
        self._settings = settings

    async def sweep(self) -> None:
        """In batches, so that the commits of new mail get in between."""
        now, deleted = int(self._clock.seconds()), _BATCH
        while deleted >= _BATCH:
            deleted = await self._store.database.write(lambda tx: self._batch(tx, now))
            if deleted:
                log.info("{count} mails have expired", count=deleted)
                self._meter.count("mails", Kind.EXPIRED, by=deleted)
                self._store.collector.wake()

    def _batch(self, tx: Transaction, now: int) -> int:
        absence.forget_replies(tx, now - self._settings.out_of_office_interval)
        deleted = mailbox.delete(tx, mailbox.expired(tx, now, _BATCH), Kind.EXPIRED, now)
        for account in records.deregistered_by(tx, now - self._settings.deregistered_retention):
            deleted += mailbox.delete(tx, mailbox.oldest(tx, account, _BATCH), Kind.EXPIRED, now)
            if deleted >= _BATCH:
                break
            retirement.retire(tx, account)
        return deleted
