"""What SMTP and POP3 have in common: commands taken one at a time, limits, and the login.

Twisted's servers act on each line as it arrives. Here one coroutine per connection asks for the
next command when the last is answered, so pipelined replies keep their order, and a peer that does
not read its replies is not read from.
"""

import base64
import binascii
from collections.abc import Awaitable, Callable
from time import perf_counter
from typing import ClassVar

import attrs
from twisted.cred.error import UnauthorizedLogin
from twisted.cred.portal import Portal
from twisted.logger import Logger

from kimfd import debug
from kimfd.accounts.hashing import Busy
from kimfd.accounts.login import log_in
from kimfd.accounts.records import Account
from kimfd.mail.causes import cause_of
from kimfd.mail.settings import DialogueSettings
from kimfd.net.conversation import Conversation, Timing
from kimfd.net.stream import Interrupted, LineTooLong, PeerSilent, StreamClosed
from kimfd.store.errors import StoreError, StoreFull
from kimfd.store.sql import Transaction

log = Logger()

MAX_LINE = 4096
"""Room for the longest DSN parameters, and for AUTH with the longest address and password."""

_LINGER = 5
_TIMED = frozenset({"AUTH", "PASS", "DATA", "RETR", "QUIT"})
"""The commands that wait for more than the reactor."""

Handler = Callable[[str], Awaitable[None]]


class Rejected(Exception):
    """Ends a command with this reply, and counts it as failed."""


@attrs.frozen(kw_only=True)
class Replies:
    """A protocol's words for the situations that both protocols know."""

    busy: str
    unknown_command: str
    line_too_long: str
    too_many_failures: str
    idle: str
    stopping: str
    store_full: str
    store_error: str
    crashed: str
    challenge: str
    unknown_mechanism: str
    bad_response: str
    bad_login: str
    login_later: str


@attrs.frozen
class Surroundings:
    """What every dialogue on a port shares."""

    settings: DialogueSettings
    portal: Portal
    timing: Timing


class Dialogue(Conversation):
    """Comes before Twisted's protocol among the base classes. Verb X goes to `on_X`."""

    VERBS: ClassVar[frozenset[str]]
    MECHANISMS: ClassVar[tuple[str, ...]]
    REPLIES: ClassVar[Replies]

    def __init__(self, surroundings: Surroundings) -> None:
        Conversation.__init__(self, surroundings.timing)
        self.surroundings = surroundings
        self.failed_commands = 0

    def greet(self) -> None:
        raise NotImplementedError

    def glance(self, tx: Transaction, account: Account) -> None:
        """Runs in a thread during a login, which may yet be refused."""

    def say(self, reply: str) -> None:
        if debug.readers:
            debug.note(self, f"< {reply[:4].rstrip()}")
        self.stream.write(reply.encode("ascii", "replace") + b"\r\n")

    def hang_up(self, reply: str, linger: float = _LINGER) -> None:
        self.say(reply)
        self.stream.close(linger)

    def count_refusal(self, verb: str, reply: str) -> None:
        self.meter.refuse(cause_of(reply), f"{verb}: {reply}" if verb else reply)

    async def log_in(self, user: bytes, password: bytes) -> Account:
        try:
            return await log_in(self.surroundings.portal, user, password, self.glance)
        except UnauthorizedLogin as error:
            raise Rejected(f"{self.REPLIES.bad_login} {error}") from None
        except Busy:
            raise Rejected(self.REPLIES.login_later) from None

    async def authenticate(self, argument: str) -> Account:
        """The AUTH command of RFC 4954 and RFC 5034."""
        mechanism, _, initial = argument.partition(" ")
        if not mechanism:
            raise Rejected(f"{self.REPLIES.bad_response} AUTH needs a mechanism")
        if mechanism.upper() not in self.MECHANISMS:
            raise Rejected(f"{self.REPLIES.unknown_mechanism} {' or '.join(self.MECHANISMS)}")
        if mechanism.upper() == "LOGIN":
            user = await self._response(b"Username:", initial)
            return await self.log_in(user, await self._response(b"Password:"))
        fields = (await self._response(b"", initial)).split(b"\0")
        if len(fields) != 3:
            raise Rejected(f"{self.REPLIES.bad_response} PLAIN takes three fields, split by NUL")
        acting_as, user, password = fields
        # A_2148: a missing authorization id is the user's own. No one may act as someone else.
        if acting_as and acting_as.lower() != user.lower():
            raise Rejected(f"{self.REPLIES.bad_login} the authorization id must be the user name")
        return await self.log_in(user, password)

    async def _response(self, challenge: bytes, initial: str = "") -> bytes:
        response = initial.strip().encode()
        if not response:
            self.say(f"{self.REPLIES.challenge} {base64.b64encode(challenge).decode()}")
            response = (await self.stream.read_line(MAX_LINE)).strip()
        if response == b"*":
            raise Rejected(f"{self.REPLIES.bad_response} Login cancelled")
        try:
            return b"" if response == b"=" else base64.b64decode(response, validate=True)
        except binascii.Error:
            raise Rejected(f"{self.REPLIES.bad_response} The response is not base64") from None

    async def converse(self) -> None:
        try:
            self.greet()
            while self.failed_commands < self.surroundings.settings.max_failed_commands:
                await self.take_turn(pipelined=self.stream.has_input)
                await self._next_command()
            self.hang_up(self.REPLIES.too_many_failures)
        except PeerSilent:
            self.hang_up(self.REPLIES.idle)
        except Interrupted:
            self.hang_up(self.REPLIES.stopping)
        except StreamClosed:
            pass
        except Exception:
            # Going on could take the rest of a mail for commands.
            self.hang_up(self.REPLIES.crashed)
            raise

    async def _next_command(self) -> None:
        verb = ""
        try:
            await self.stream.next_request()
            # Latin-1 keeps each byte; only a POP3 password may be anything but ASCII.
            line = (await self.stream.read_line(MAX_LINE)).decode("latin-1")
            word, _, argument = line.partition(" ")
            if not word.isascii() or word.upper() not in self.VERBS:
                raise Rejected(self.REPLIES.unknown_command)
            verb, began = word.upper(), perf_counter()
            if debug.readers:
                debug.note(self, f"> {verb}")
            handler: Handler = getattr(self, f"on_{verb}")
            await handler(argument)
            if verb in _TIMED:
                self.meter.observe(perf_counter() - began, "request", verb)
        except Rejected as rejection:
            self.count_refusal(verb, str(rejection))
            self.failed_commands += 1
            self.say(str(rejection))
        except LineTooLong:
            self.count_refusal(verb, f"A line is longer than {MAX_LINE} bytes")
            self.failed_commands += 1
            self.say(f"{self.REPLIES.line_too_long} Line longer than {MAX_LINE} bytes")
        except StoreError as error:
            log.error("The store failed: {cause}", cause=str(error))
            full = isinstance(error, StoreFull)
            reply = self.REPLIES.store_full if full else self.REPLIES.store_error
            self.meter.refuse("store", f"{verb}: {reply}")
            self.say(reply)


class TurnAway(Conversation):
    """Says one line in place of a greeting, and hangs up."""

    def __init__(self, surroundings: Surroundings, reply: str) -> None:
        super().__init__(surroundings.timing)
        self._reply = reply

    async def converse(self) -> None:
        self.stream.write(f"{self._reply}\r\n".encode())
        self.stream.close(_LINGER)
