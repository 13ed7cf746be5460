"""Our side of an SMTP connection to another provider.

Twisted's client sends a mail line by line and knows no DSN parameters, hence this one.
"""

import re
from collections.abc import AsyncIterable

import attrs
from twisted.internet.interfaces import IReactorTime
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure

from kimfd.mail.dots import DotStuffer
from kimfd.mail.dsn import Action, Outcome
from kimfd.mail.dsn.outcome import clipped
from kimfd.mail.envelope import Envelope, Recipient
from kimfd.mail.parameters import format_mail, format_rcpt
from kimfd.net.stream import LineTooLong, Stream

GREETING_TIMEOUT = 60
# RFC 5321, 4.5.3.2.
COMMAND_TIMEOUT = 300
BLOCK_TIMEOUT = 180
END_OF_DATA_TIMEOUT = 600

_MAX_LINE = 4096
_MAX_LINES = 100
_MAX_TEXT = 400
_REPLY_LINE = re.compile(r"([2-5][0-9][0-9])(?:([ -])(.*))?", re.S)


class ProtocolError(Exception):
    """The peer does not speak SMTP as it should."""


class Declined(Exception):
    """The peer does not want to go on with this connection."""

    def __init__(self, reply: "Reply") -> None:
        super().__init__(reply.text)
        self.reply = reply


@attrs.frozen
class Reply:
    code: int
    lines: tuple[str, ...]

    @property
    def positive(self) -> bool:
        return self.code // 100 == 2

    @property
    def text(self) -> str:
        """One printable line, safe for logs and reports."""
        return clipped(f"{self.code} {' '.join(self.lines)}", _MAX_TEXT)

    @property
    def status(self) -> str:
        kind = self.code // 100
        enhanced = re.match(rf"{kind}\.[0-9]{{1,3}}\.[0-9]{{1,3}}(?![^ ])", self.lines[0])
        return enhanced[0] if enhanced else f"{kind}.0.0"


class SMTPClient(Protocol):
    """After an exception, the connection is of no further use."""

    def __init__(self, host: str, clock: IReactorTime) -> None:
        self.host = host
        self.data_begun = False
        """Whether the current mail has got as far as its content."""
        self.data_ended = False
        """Whether the peer may have the current mail, whatever happens next."""
        self._clock = clock
        self._offers: frozenset[str] = frozenset()
        self._needs_reset = False

    def connectionMade(self) -> None:
        self.stream = Stream(self.transport, self._clock, GREETING_TIMEOUT)

    def dataReceived(self, data: bytes) -> None:
        self.stream.received(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.stream.lost()

    @property
    def usable(self) -> bool:
        """Anything that an idle peer says is a goodbye."""
        return not self.stream.closed and not self.stream.has_input

    async def greet(self, our_name: str) -> None:
        reply = await self._reply()
        if reply.positive:
            reply = await self._command(f"EHLO {our_name}")
            if reply.positive:
                self._offers = frozenset(line.split(" ")[0].upper() for line in reply.lines[1:])
            elif reply.code >= 500:  # RFC 5321, 3.2
                reply = await self._command(f"HELO {our_name}")
        if not reply.positive:
            raise Declined(reply)

    async def send(
        self, envelope: Envelope, size: int, content: AsyncIterable[bytes]
    ) -> list[Outcome]:
        """One outcome for each recipient."""
        self.stream.patience = COMMAND_TIMEOUT
        if self._needs_reset and not (await self._command("RSET")).positive:
            raise ProtocolError("RSET was refused")
        self._needs_reset = True
        replies = dict(zip(envelope.recipients, await self._announce(envelope, size), strict=True))
        accepted = [recipient for recipient, reply in replies.items() if reply.positive]
        if accepted:
            replies.update(dict.fromkeys(accepted, await self._transfer(content)))
        return [self._outcome(recipient, reply) for recipient, reply in replies.items()]

    def quit(self) -> None:
        self._say("QUIT")
        self.stream.close(linger=5)

    async def _announce(self, envelope: Envelope, size: int) -> list[Reply]:
        mail = format_mail(envelope, size, self._offers)
        rcpts = [format_rcpt(recipient, self._offers) for recipient in envelope.recipients]
        if "PIPELINING" in self._offers:
            self._say("\r\n".join([mail, *rcpts]))
            first = await self._reply()
            replies = [await self._reply() for _ in rcpts]
        else:
            first = await self._command(mail)
            replies = [await self._command(rcpt) for rcpt in rcpts if first.positive]
        return replies if first.positive else [first] * len(rcpts)

    async def _transfer(self, content: AsyncIterable[bytes]) -> Reply:
        reply = await self._command("DATA", go_on=354)
        if reply.code != 354:
            if reply.positive:  # this must not pass for the mail's acceptance
                raise ProtocolError(f"DATA was answered with {reply.code}")
            return reply
        self.data_begun = True
        self.stream.patience = BLOCK_TIMEOUT
        stuffer = DotStuffer()
        async for block in content:
            self.stream.write(stuffer.feed(block))
            await self.stream.drain()
            if self.stream.has_input:  # a peer that has had enough
                raise self._early(await self._reply())
        self.stream.write(stuffer.finish())
        self.data_ended = True
        self.stream.patience = END_OF_DATA_TIMEOUT
        reply = await self._reply()
        self._needs_reset = False
        return reply

    @staticmethod
    def _early(reply: Reply) -> Exception:
        return ProtocolError("a reply came before the mail") if reply.positive else Declined(reply)

    def _outcome(self, recipient: Recipient, reply: Reply) -> Outcome:
        if not reply.positive:
            action = Action.FAILED if reply.code >= 500 else Action.DELAYED
        else:
            # RFC 3461, 5.2.2: a peer without DSN will not report success, so we say "relayed".
            action = Action.DELIVERED if "DSN" in self._offers else Action.RELAYED
        return Outcome(recipient, action, reply.status, reply.text, self.host)

    def _say(self, line: str) -> None:
        self.stream.write(line.encode("ascii") + b"\r\n")

    async def _command(self, line: str, go_on: int | None = None) -> Reply:
        self._say(line)
        return await self._reply(go_on)

    async def _reply(self, go_on: int | None = None) -> Reply:
        lines: list[str] = []
        while len(lines) < _MAX_LINES:
            try:
                match = _REPLY_LINE.fullmatch(
                    (await self.stream.read_line(_MAX_LINE)).decode("latin-1")
                )
            except LineTooLong:
                break
            if not match or (match[1].startswith("3") and int(match[1]) != go_on):
                break
            lines.append(match[3] or "")
            if match[2] != "-":
                reply = Reply(int(match[1]), tuple(lines))
                if reply.code == 421:
                    raise Declined(reply)
                return reply
        raise ProtocolError("the reply is malformed")
