"""From DATA to the reply: stream a mail to the disk, check it on the way, and hand it over."""

import attrs
from twisted.logger import Logger

from kimfd.dates import format_date
from kimfd.mail.delivery import Deregistered
from kimfd.mail.dots import DataDecoder
from kimfd.mail.envelope import Envelope
from kimfd.mail.message import Mail
from kimfd.mail.office import PostOffice
from kimfd.mail.profile import Fault, ProfileCheck, Violation
from kimfd.mail.sender import forged_sender
from kimfd.mail.trace import Event, Kind
from kimfd.net.stream import Stream
from kimfd.store.errors import StoreError
from kimfd.store.transfer import Upload

log = Logger()

MAX_HOPS = 50

OVERRUN = 16 * 2**20
"""How far past the size limit a mail is read, to answer it at its end. Then we hang up."""


@attrs.frozen
class Origin:
    helo: str
    ip_address: str
    from_provider: bool

    def peer(self, sender: str) -> str:
        """Who answers for a refusal. Another Fachdienst may name any sender."""
        return self.ip_address if self.from_provider else sender.lower()


@attrs.frozen
class Reply:
    text: str
    last: bool = False
    """The end of the mail was not reached, so the connection cannot go on."""
    refusal: str | None = None
    """Why the mail was not delivered, whatever the peer is told."""
    size: int = 0

    @property
    def accepted(self) -> bool:
        return self.text.startswith("250")


class Intake:
    def __init__(self, office: PostOffice) -> None:
        self.office = office

    async def receive(self, stream: Stream, envelope: Envelope, origin: Origin) -> Reply:
        """A `StoreError` is raised only at the end of the mail, so the dialogue can go on."""
        office = self.office
        check = ProfileCheck(
            max_size=office.settings.max_size,
            max_header_size=office.settings.max_header_size,
            from_provider=origin.from_provider,
            null_sender=envelope.sender is None,
        )
        async with office.store.upload() as upload:
            await upload.write(self._received_header(origin, upload.id))
            complete = await self._stream(stream, check, upload)
            violation = check.finish()
            mail = Mail(upload.id, envelope, check.headers, office.now())
            if violation is None:
                return await self._accept(mail, origin, upload, check.size)
        return await self._refuse(mail, origin, violation, complete)

    async def _stream(self, stream: Stream, check: ProfileCheck, upload: Upload) -> bool:
        """Whether the end of the mail came before the overrun."""
        decoder = DataDecoder()
        while not decoder.done:
            if check.size > self.office.settings.max_size + OVERRUN:
                return False
            block = decoder.feed(await stream.read())
            check.feed(block)
            if not check.doomed:
                await upload.write_or_give_up(block)
        stream.unread(decoder.rest)
        return True

    async def _accept(self, mail: Mail, origin: Origin, upload: Upload, size: int) -> Reply:
        domains = self.office.domains
        if not origin.from_provider and (
            cause := forged_sender(mail.envelope, mail.headers, domains)
        ):
            return self._traced(mail, origin, self._refusal(mail, f"550 5.7.1 Bad sender: {cause}"))
        if len(mail.headers.get_all("Received")) >= MAX_HOPS:  # RFC 5321, 6.3
            cause = f"554 5.4.6 Mail loop: {MAX_HOPS} hops or more"
            return self._traced(mail, origin, self._refusal(mail, cause))
        try:
            await self.office.accept(mail, upload)
        except Deregistered:
            cause = "550 5.7.13 A deregistered account cannot send"
            return self._traced(mail, origin, self._refusal(mail, cause))
        return Reply(f"250 2.0.0 Accepted as {mail.id}", size=size)

    async def _refuse(
        self, mail: Mail, origin: Origin, violation: Violation, complete: bool
    ) -> Reply:
        """A_2146, A_20771: the sender gets exactly one report."""
        code = "552 5.3.4" if violation.fault is Fault.TOO_LARGE else "554 5.6.0"
        text = f"{code} {violation.fault.value}: {violation.cause}"
        refusal = self._refusal(mail, text, not complete)
        # Another Fachdienst would add a report of its own to a refusal, so it is told 250. But
        # what we accept we must report, and the null sender cannot be told anything.
        can_report = mail.envelope.sender is not None and self.office.relays
        if origin.from_provider and not (can_report and complete):
            return self._traced(mail, origin, refusal)
        try:
            await self.office.store.check_room()
            await self.office.deliver(lambda d: d.refuse(mail, violation.fault, refusal.text))
        except StoreError as error:
            log.error("The store failed: {cause}", cause=str(error))
            return refusal
        if origin.from_provider:
            told = f"250 2.0.0 Not delivered ({violation.fault.value}); the sender is told"
            return Reply(told, refusal=text)
        return refusal

    def _refusal(self, mail: Mail, text: str, last: bool = False) -> Reply:
        recipients = mail.envelope.recipients
        log.warn(
            "Mail {id} from {sender} to {recipients} refused: {cause}",
            id=mail.id,
            sender=mail.sender,
            recipients=", ".join(r.address.text for r in recipients),
            cause=text,
        )
        self.office.meter.count("mails", Kind.REFUSED, by=len(recipients))
        return Reply(text, last, refusal=text)

    def _traced(self, mail: Mail, origin: Origin, refusal: Reply) -> Reply:
        """For a refusal without a report, and so without a transaction."""
        facts = (mail.arrived_at, mail.id, mail.digest, mail.sender)
        events = [
            Event(*facts, recipient.address.text, Kind.REFUSED, refusal.text)
            for recipient in mail.envelope.recipients
        ]
        self.office.scribe.note_refusal(origin.peer(mail.sender), events)
        return refusal

    def _received_header(self, origin: Origin, mail_id: str) -> bytes:
        # RFC 5321, 4.4 and RFC 3848. No `for` clause: all recipients share this one copy.
        literal = f"IPv6:{origin.ip_address}" if ":" in origin.ip_address else origin.ip_address
        protocol = "ESMTPS" if origin.from_provider else "ESMTPSA"
        return (
            f"Received: from {origin.helo} ([{literal}])\r\n"
            f"\tby {self.office.host_name} (kimfd) with {protocol} id {mail_id};\r\n"
            f"\t{format_date(self.office.now())}\r\n"
        ).encode("ascii")
