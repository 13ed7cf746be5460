"""The SMTP commands, and who may say what."""

import re
from typing import Any

import attrs
from twisted.logger import Logger
from twisted.mail import smtp

from kimfd.accounts.address import Address
from kimfd.accounts.records import Account
from kimfd.mail.dialogue import Dialogue, Rejected, Replies, Surroundings, TurnAway
from kimfd.mail.envelope import Envelope, Recipient
from kimfd.mail.intake import Intake, Origin
from kimfd.mail.parameters import parse_mail, parse_rcpt
from kimfd.mail.trace import Event, Kind
from kimfd.net.gate import VerifiedAddress
from kimfd.pki.verifier import CLIENT_MODULE, PROVIDER_CLIENT

log = Logger()

PARTIES = (CLIENT_MODULE, PROVIDER_CLIENT)
"""A_2144: who may connect."""

_HELO_NAME = re.compile(r"[A-Za-z0-9._:\[\]-]{1,255}")


class SMTPServer(Dialogue, smtp.ESMTP):
    VERBS = frozenset(
        {"HELO", "EHLO", "AUTH", "MAIL", "RCPT", "DATA", "RSET", "NOOP", "VRFY", "HELP", "QUIT"}
    )
    MECHANISMS = ("PLAIN", "LOGIN")
    REPLIES = Replies(
        busy="421 4.7.0 Too many connections, try again later",
        unknown_command="500 5.5.1 Unknown command",
        line_too_long="500 5.5.2",
        too_many_failures="421 4.7.0 Too many failed commands, closing",
        idle="421 4.4.2 Idle for too long, closing",
        stopping="421 4.3.2 The server is stopping, try again later",
        store_full="452 4.3.1 Out of storage, try again later",
        store_error="451 4.3.0 Storage is unavailable, try again later",
        crashed="421 4.3.0 Internal error, closing",
        challenge="334",
        unknown_mechanism="504 5.5.4 The mechanism must be",
        bad_response="501 5.5.2",
        bad_login="535 5.7.8 Login refused:",
        login_later="454 4.7.0 Too many logins at once, try again later",
    )

    def __init__(self, surroundings: Surroundings, intake: Intake, client: VerifiedAddress) -> None:
        smtp.ESMTP.__init__(self)
        Dialogue.__init__(self, surroundings)
        self.host = intake.office.host_name
        self._intake = intake
        self._office = intake.office
        self._client = client
        self._from_provider = client.peer is not None and client.peer.party == PROVIDER_CLIENT
        self._name: str | None = None
        self._account: Account | None = None
        self._envelope: Envelope | None = None
        self._recipients: dict[Address, Recipient] = {}

    def greet(self) -> None:
        self.sendCode(220, self.host + b" ESMTP kimfd")

    def extensions(self) -> dict[bytes, list[bytes] | None]:
        logs_in = not self._from_provider
        return {
            b"SIZE": [b"%d" % self._office.settings.max_size],
            b"8BITMIME": None,
            b"PIPELINING": None,
            b"DSN": None,
            b"ENHANCEDSTATUSCODES": None,
            b"AUTH": [mechanism.encode() for mechanism in self.MECHANISMS if logs_in],
        }

    async def on_HELO(self, rest: str) -> None:
        self._hello(rest)
        self.sendCode(250, self.host)

    async def on_EHLO(self, rest: str) -> None:
        self._hello(rest)
        self.sendCode(250, self.host + b"\n" + self.listExtensions())

    async def on_AUTH(self, rest: str) -> None:
        # RFC 4954 wants EHLO first, but OpenKIM logs in after HELO.
        if self._from_provider:
            raise Rejected("503 5.5.1 A Fachdienst does not log in")
        if self._account is not None:
            raise Rejected("503 5.5.1 Already logged in")
        self._account = await self.authenticate(rest)
        self.say("235 2.7.0 Logged in")

    async def on_MAIL(self, rest: str) -> None:
        if self._name is None:
            raise Rejected("503 5.5.1 Say EHLO or HELO first")
        if self._envelope is not None:
            raise Rejected("503 5.5.1 A mail is under way; finish it or say RSET")
        envelope = None
        try:
            envelope, size = parse_mail(rest)
            self._check_sender(envelope.sender)
            # The size is only a hint: client modules pass on that of the unencrypted mail.
            if size > (limit := self._office.settings.max_size):
                raise Rejected(f"552 5.3.4 The mail is larger than {limit} bytes")
        except Rejected as rejection:
            user = self._account.address.text if self._account else "a peer without login"
            log.warn("MAIL of {user} refused: {cause}", user=user, cause=str(rejection))
            # Without a login, anyone could write into the trace under any name.
            if self._account:
                self._trace_refusal(user, "", rejection)
            elif self._from_provider and envelope:
                self._trace_refusal(str(envelope.sender or "<>"), "", rejection)
            raise
        self._envelope = envelope
        self.say("250 2.1.0 Sender accepted")

    async def on_RCPT(self, rest: str) -> None:
        if self._envelope is None:
            raise Rejected("503 5.5.1 Say MAIL first")
        recipient = None
        try:
            recipient = parse_rcpt(rest, self._office.postmaster)
            self._check_recipient(recipient.address)
        except Rejected as rejection:
            sender = str(self._envelope.sender or "<>")
            log.warn("RCPT of {sender} refused: {cause}", sender=sender, cause=str(rejection))
            self._trace_refusal(sender, recipient.address.text if recipient else "", rejection)
            raise
        if len(self._recipients) >= (limit := self._office.settings.max_recipients):
            self.say(f"452 4.5.3 More than {limit} recipients; send the rest in another mail")
            return
        # A_2131, A_2149: whether the account exists is told by a report, not here.
        self._recipients.setdefault(recipient.address, recipient)
        self.say("250 2.1.5 Recipient accepted")

    async def on_DATA(self, rest: str) -> None:
        if self._envelope is None or not self._recipients or self._name is None:
            raise Rejected("503 5.5.1 A sender and a recipient must be accepted first")
        envelope = attrs.evolve(self._envelope, recipients=tuple(self._recipients.values()))
        self._reset()
        self.say("354 Send the mail, ended by <CRLF>.<CRLF>")
        origin = Origin(self._name, self._client.tcp.host, self._from_provider)
        reply = await self._intake.receive(self.stream, envelope, origin)
        if reply.refusal and (reply.last or reply.accepted):
            self.count_refusal("DATA", reply.refusal)
        if reply.last:
            self.hang_up(reply.text)
        elif reply.accepted:
            self.meter.count("bytes", "in", by=reply.size)
            self.failed_commands = 0
            self.say(reply.text)
        else:
            raise Rejected(reply.text)

    async def on_RSET(self, rest: str) -> None:
        self._reset()
        self.say("250 2.0.0 Reset")

    async def on_NOOP(self, rest: str) -> None:
        self.say("250 2.0.0 OK")

    async def on_VRFY(self, rest: str) -> None:
        if not rest.strip():
            raise Rejected("501 5.5.2 VRFY needs an address")
        self.say("252 2.0.0 Addresses are not confirmed here; ask the directory")

    async def on_HELP(self, rest: str) -> None:
        self.say(f"214 2.0.0 {' '.join(sorted(self.VERBS))}")

    async def on_QUIT(self, rest: str) -> None:
        self.hang_up("221 2.0.0 Goodbye", linger=self.stream.patience)

    def _hello(self, rest: str) -> None:
        name = rest.strip()
        if not name:
            raise Rejected("501 5.5.2 A host name is missing")
        # Practices' machines have all sorts of names, and this one goes into a header.
        self._name = name if _HELO_NAME.fullmatch(name) else "unknown"
        self._reset()

    def _reset(self) -> None:
        self._envelope = None
        self._recipients = {}

    def _trace_refusal(self, sender: str, recipient: str, rejection: Rejected) -> None:
        origin = Origin("", self._client.tcp.host, self._from_provider)
        event = Event(self._office.now(), "", None, sender, recipient, Kind.REFUSED, str(rejection))
        self._office.meter.count("mails", Kind.REFUSED)
        self._office.scribe.note_refusal(origin.peer(sender), [event])

    def _check_sender(self, sender: Address | None) -> None:
        domains = self._office.domains
        if self._from_provider:
            if sender is not None and not domains.is_inside_ti(sender):  # A_2185
                raise Rejected("550 5.7.1 The sender is outside the TI")
            if sender is not None and domains.is_own(sender):
                raise Rejected("550 5.7.1 Senders of this domain must log in here")
        elif self._account is None:
            raise Rejected("530 5.7.0 Log in first")
        elif sender != self._account.address:  # A_23421
            raise Rejected("550 5.7.1 The sender must be the user who is logged in")
        elif not self._account.registered:  # A_2150
            raise Rejected("550 5.7.13 A deregistered account cannot send")

    def _check_recipient(self, address: Address) -> None:
        domains = self._office.domains
        if domains.is_own(address):
            return
        if self._from_provider:  # A_21816
            raise Rejected("550 5.7.1 Relaying denied: not a domain of this provider")
        if not domains.is_inside_ti(address):  # A_2185
            raise Rejected("550 5.7.1 The recipient is outside the TI")
        if not self._office.relays:
            raise Rejected("550 5.4.4 This host sends no mail to other providers")


class SMTPFactory(smtp.SMTPFactory):
    def __init__(self, surroundings: Surroundings, intake: Intake) -> None:
        smtp.SMTPFactory.__init__(self, surroundings.portal)
        self._surroundings = surroundings
        self._intake = intake

    def buildProtocol(self, addr: Any) -> SMTPServer:
        return SMTPServer(self._surroundings, self._intake, addr)

    def turn_away(self, addr: VerifiedAddress) -> TurnAway:
        return TurnAway(self._surroundings, SMTPServer.REPLIES.busy)
