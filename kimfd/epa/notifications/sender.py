"""Send what is in the outbox. A mail leaves at least once; a crash may repeat it."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger
from twisted.python.failure import Failure

from kimfd.compose import plain_mail
from kimfd.epa.notifications import outbox
from kimfd.epa.notifications.outbox import Mail
from kimfd.epa.notifications.relay import Connection, NotTaken, Relay, RelayError
from kimfd.epa.notifications.settings import NotificationSettings
from kimfd.services import Job, Stack
from kimfd.store.database import Database
from kimfd.store.sql import Transaction

T = TypeVar("T")

log = Logger()

POLL_INTERVAL = 0.5
"""Other processes write to the outbox too, and cannot wake this one."""
FIRST_PAUSE = 10
LONGEST_PAUSE = 15 * 60
CLAIM_TIME = 5 * 60
STOP_PATIENCE = 2

_BATCH = 50


def pause_after(attempts: int) -> int:
    return min(FIRST_PAUSE << min(attempts - 1, 16), LONGEST_PAUSE)


class Notifier(Stack):
    """`clock` says when a mail is due. Polling and stopping go by the reactor's time."""

    def __init__(
        self, settings: NotificationSettings, database: Database, reactor: Any, clock: IReactorTime
    ) -> None:
        Stack.__init__(self)
        self._settings = settings
        self._database = database
        self._reactor = reactor
        self._clock = clock
        self._relay = Relay(settings)
        self._waiting: Deferred[Any] | None = None
        self._job = self.add(Job(reactor, "Sending notifications", POLL_INTERVAL, self._send_due))

    def flush(self) -> Deferred[None]:
        """Fires when all that is due has been tried."""
        self._job.wake()
        return self._job.idle()

    def stopService(self) -> Deferred[None]:
        timer = self._reactor.callLater(STOP_PATIENCE, self._abandon)
        stopped = Stack.stopService(self)
        return stopped.addCallback(lambda _: timer.cancel() if timer.active() else None)

    def _abandon(self) -> None:
        if self._waiting is not None:
            self._waiting.cancel()

    async def _send_due(self) -> None:
        while self.running and await self._database.read(self._any_due):
            if mails := await self._database.write(self._next_batch):
                try:
                    await self._send_batch(mails)
                except CancelledError:
                    return

    def _any_due(self, tx: Transaction) -> bool:
        return bool(outbox.due(tx, self._now(), 1))

    def _next_batch(self, tx: Transaction) -> list[Mail]:
        if count := outbox.give_up(tx, self._now(), self._settings.give_up_after):
            log.error("Gave up {count} notifications that could not be sent in time", count=count)
        return outbox.due(tx, self._now(), _BATCH)

    async def _send_batch(self, mails: Sequence[Mail]) -> None:
        try:
            connection = await self._wait_for(self._relay.connect)
            try:
                for mail in mails:
                    if await self._database.write(functools.partial(self._claim, mail)):
                        await self._send(connection, mail)
            finally:
                await self._wait_for(connection.close)
        except RelayError as error:
            log.warn("The notification relay cannot be used: {cause}", cause=str(error))
            await self._database.write(functools.partial(self._postpone_unclaimed, mails))

    async def _send(self, connection: Connection, mail: Mail) -> None:
        settle = self._postpone
        try:
            await self._wait_for(lambda: connection.send(mail.to, self._compose(mail)))
            settle = _finish
        except NotTaken as refusal:
            if refusal.final:
                settle = _finish
                log.error("Gave up a notification: {cause}", cause=str(refusal))
            else:
                log.warn("A notification has to wait: {cause}", cause=str(refusal))
        finally:
            await self._database.write(functools.partial(settle, mail))

    def _compose(self, mail: Mail) -> bytes:
        settings = self._settings
        fields = {
            "From": settings.sender_address,
            "To": mail.to,
            "Auto-Submitted": "auto-generated",  # RFC 3834: no auto-reply that quotes a link
        }
        return plain_mail(fields, mail.subject, mail.text, settings.sender_domain, mail.queued_at)

    def _claim(self, mail: Mail, tx: Transaction) -> bool:
        return outbox.claim(tx, mail, self._now(), self._now() + CLAIM_TIME)

    def _postpone(self, mail: Mail, tx: Transaction) -> None:
        outbox.postpone(tx, mail, self._now() + pause_after(mail.attempts + 1))

    def _postpone_unclaimed(self, mails: Sequence[Mail], tx: Transaction) -> None:
        for mail in mails:
            if self._claim(mail, tx):
                self._postpone(mail, tx)

    async def _wait_for(self, work: Callable[[], T]) -> T:
        """Not in a pool: stopping one waits for its threads, and a relay may keep one for long."""
        if not self.running:
            raise CancelledError
        done: Deferred[T] = Deferred()

        def run() -> None:
            try:
                self._reactor.callFromThread(done.callback, work())
            except Exception:
                self._reactor.callFromThread(done.errback, Failure())

        self._waiting = done
        threading.Thread(target=run, name="notifications", daemon=True).start()
        return await done

    def _now(self) -> int:
        return int(self._clock.seconds())


def _finish(mail: Mail, tx: Transaction) -> None:
    outbox.finish(tx, mail)
