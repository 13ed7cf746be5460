"""Where a mail goes: into mailboxes, into the queue, or back to its sender as a report.

All that follows from one event is done in one transaction. So a crash cannot leave a recipient
both served and reported as failed, or neither.
"""

from collections.abc import Container, Sequence
from itertools import groupby

import attrs

from kimfd.accounts import absence, records
from kimfd.accounts.address import Address, Domains
from kimfd.accounts.records import Account
from kimfd.mail import mailbox, trace, vacation
from kimfd.mail.dsn import Action, Outcome, render_report
from kimfd.mail.envelope import Envelope, Notify, Recipient
from kimfd.mail.headers import Headers
from kimfd.mail.message import Mail
from kimfd.mail.profile import Fault
from kimfd.mail.relay import queue
from kimfd.mail.settings import MailSettings
from kimfd.mail.trace import Event, Kind
from kimfd.store import blobs
from kimfd.store.blobs import Blob
from kimfd.store.sql import Transaction

_ASKED_FOR_BY = {
    Action.DELIVERED: Notify.SUCCESS,
    Action.RELAYED: Notify.SUCCESS,
    Action.DELAYED: Notify.DELAY,
    Action.FAILED: Notify.FAILURE,
}


class Deregistered(Exception):
    """The sender's account was deregistered after its login (A_2150)."""


@attrs.frozen
class Rules:
    host_name: str
    postmaster: str
    domains: Domains
    settings: MailSettings


class Delivery:
    def __init__(self, tx: Transaction, rules: Rules, now: int) -> None:
        self.tx = tx
        self.now = now
        self.events: list[Event] = []
        self.queued_domains: set[str] = set()
        self.relay_times: list[int] = []
        """The seconds from arrival to hand-over."""
        self._rules = rules
        self._traced = 0

    def accept(self, mail: Mail, blob: Blob) -> None:
        sender = mail.envelope.sender
        if sender is not None and self._rules.domains.is_own(sender):
            account = records.find(self.tx, sender)
            if account is None or not account.registered:
                raise Deregistered
        self._route(mail, blob)
        self.write_trace()

    def refuse(self, mail: Mail, fault: Fault, reply: str) -> None:
        """Report a mail that breaks the profile. A_2146 demands this whatever NOTIFY says."""
        status = reply.split()[1]
        failures = [Outcome(r, Action.FAILED, status, reply) for r in mail.envelope.recipients]
        for recipient in mail.envelope.recipients:
            self.note(mail, recipient, Kind.REFUSED, reply)
        self._send_report(mail, failures, fault)
        self.write_trace()

    def report(self, mail: Mail, outcomes: Sequence[Outcome]) -> None:
        """Tell the sender those of the outcomes that NOTIFY asks for."""
        wanted = [o for o in outcomes if o.recipient.wants(_ASKED_FOR_BY[o.action])]
        if wanted:
            self._send_report(mail, wanted)

    def note(self, mail: Mail, recipient: Recipient, kind: Kind, detail: str = "") -> None:
        address = recipient.address.text
        self.events.append(
            Event(self.now, mail.id, mail.digest, mail.sender, address, kind, detail)
        )
        if kind is Kind.RELAYED:
            self.relay_times.append(max(0, self.now - mail.arrived_at))

    def write_trace(self, but: Container[Event] = ()) -> None:
        """Store what has been noted since the last call."""
        trace.add(self.tx, [event for event in self.events[self._traced :] if event not in but])
        self._traced = len(self.events)

    def _route(self, mail: Mail, blob: Blob) -> None:
        outcomes: list[Outcome] = []
        by_domain = sorted(mail.envelope.recipients, key=_domain)
        for domain, group in groupby(by_domain, key=_domain):
            recipients = tuple(group)
            if domain in self._rules.domains.own:
                outcomes += [self._put_in_mailbox(mail, blob, r) for r in recipients]
            else:
                queue.add(self.tx, mail.only_for(recipients), blob, domain)
                self.queued_domains.add(domain)
                for recipient in recipients:
                    self.note(mail, recipient, Kind.QUEUED)
        self.report(mail, outcomes)

    def _put_in_mailbox(self, mail: Mail, blob: Blob, recipient: Recipient) -> Outcome:
        account = records.find(self.tx, recipient.address)
        if account is None:  # A_2131
            outcome = Outcome(recipient, Action.FAILED, "5.1.1", "550 5.1.1 No such mailbox")
        elif not account.registered:  # A_2149
            outcome = Outcome(recipient, Action.FAILED, "5.1.6", "550 5.1.6 Mailbox deregistered")
        else:
            sender, expiry = mail.envelope.sender, self._expiry(mail)
            mailbox.put(self.tx, account, blob, sender, self.now, expiry, mail.digest)
            outcome = Outcome(recipient, Action.DELIVERED, "2.0.0")
            self._reply_if_absent(mail, account)
        self.note(mail, recipient, Kind(outcome.action.value), outcome.diagnostic or "")
        return outcome

    def _expiry(self, mail: Mail) -> int:
        """A_22415 and Tab_Konfig_Parameter."""
        settings = self._rules.settings
        if mail.envelope.sender is None:
            return self.now + settings.generated_retention
        expires = mail.headers.expires
        # A date that has passed already speaks of a wrong clock, and must not cost the mail.
        if expires is None or expires <= self.now:
            return self.now + settings.retention
        return min(expires, self.now + settings.longest_retention)

    def _send_report(
        self, mail: Mail, outcomes: Sequence[Outcome], fault: Fault | None = None
    ) -> None:
        if mail.envelope.sender is None:  # RFC 3461, 5.2: never a report about a report
            return
        report = render_report(
            envelope=mail.envelope,
            headers=mail.headers,
            arrived_at=mail.arrived_at,
            outcomes=outcomes,
            host=self._rules.host_name,
            postmaster=self._rules.postmaster,
            now=self.now,
            fault=fault,
        )
        self._send_own(report, mail.envelope.sender, mail)

    def _reply_if_absent(self, mail: Mail, account: Account) -> None:
        notice, sender = absence.load(self.tx, account), mail.envelope.sender
        if sender and notice.applies(self.now) and vacation.deserves_reply(mail, account.address):
            interval, host = self._rules.settings.out_of_office_interval, self._rules.host_name
            if absence.claim_reply(self.tx, account, sender, self.now, interval):
                reply = vacation.render_reply(mail, account.address, notice.message, host, self.now)
                self._send_own(reply, sender, mail)

    def _send_own(self, content: bytes, to: Address, about: Mail) -> None:
        blob = blobs.add_inline(self.tx, content)
        envelope = Envelope(None, (Recipient(to, Notify.NEVER),))
        # It is traced under the Message-ID that it answers, which is the one people ask about.
        answered = about.headers.message_id
        headers = Headers.parse(f"Message-ID: {answered}".encode() if answered else b"")
        self._route(Mail(blob.id, envelope, headers, self.now), blob)


def _domain(recipient: Recipient) -> str:
    return recipient.address.domain
