"""The POP3 commands (RFC 1939, 2449, 3206 and 5034).

A practice polls from several desks, so a mailbox is not locked. Each session sees the mails that
were there at its login; one that another desk has deleted since then may fail to download.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any

from twisted.internet.protocol import ServerFactory
from twisted.logger import Logger
from twisted.mail import pop3

from kimfd.accounts.records import Account
from kimfd.mail import mailbox
from kimfd.mail.dialogue import Dialogue, Rejected, Replies, Surroundings, TurnAway
from kimfd.mail.dots import DotStuffer, TopFilter
from kimfd.mail.mailbox import Entry
from kimfd.mail.office import PostOffice
from kimfd.mail.trace import Event, Kind
from kimfd.net.gate import VerifiedAddress
from kimfd.net.stream import Interrupted, PeerSilent
from kimfd.pki.verifier import CLIENT_MODULE
from kimfd.store.errors import BlobGone, StoreError
from kimfd.store.sql import Transaction
from kimfd.store.transfer import Download

log = Logger()

PARTIES = (CLIENT_MODULE,)
"""A_2140, A_2228: another Fachdienst may only send."""


class POP3Server(Dialogue, pop3.POP3):
    VERBS = frozenset(
        {"CAPA", "USER", "PASS", "AUTH", "QUIT"}
        | {"STAT", "LIST", "UIDL", "TOP", "RETR", "DELE", "RSET", "NOOP"}
    )
    MECHANISMS = ("PLAIN",)
    REPLIES = Replies(
        busy="-ERR [SYS/TEMP] Too many connections, try again later",
        unknown_command="-ERR Unknown command",
        line_too_long="-ERR",
        too_many_failures="-ERR Too many failed commands, closing",
        idle="-ERR Idle for too long, closing",
        stopping="-ERR [SYS/TEMP] The server is stopping, try again later",
        store_full="-ERR [SYS/TEMP] Out of storage, try again later",
        store_error="-ERR [SYS/TEMP] Storage is unavailable, try again later",
        crashed="-ERR [SYS/TEMP] Internal error, closing",
        challenge="+",
        unknown_mechanism="-ERR The mechanism must be",
        bad_response="-ERR",
        bad_login="-ERR [AUTH] Login refused:",
        login_later="-ERR [SYS/TEMP] Too many logins at once, try again later",
    )

    def __init__(self, surroundings: Surroundings, office: PostOffice) -> None:
        Dialogue.__init__(self, surroundings)
        self._office = office
        self._store = office.store
        self._fetched: set[str] = set()
        self._user: bytes | None = None
        self._account: Account | None = None
        self._entries: list[Entry] = []
        self._has_mail = True
        self._deleted: set[str] = set()
        self._size = self._deleted_size = 0

    def greet(self) -> None:
        self.successResponse("kimfd ready")

    def glance(self, tx: Transaction, account: Account) -> None:
        # Most polls find nothing, and then need no second trip to the store.
        self._has_mail = bool(mailbox.oldest(tx, account, 1))

    def listCapabilities(self) -> list[bytes]:
        return [
            *(b"USER", b"SASL " + " ".join(self.MECHANISMS).encode(), b"TOP", b"UIDL"),
            *(b"PIPELINING", b"RESP-CODES", b"AUTH-RESP-CODE", b"IMPLEMENTATION kimfd"),
        ]

    async def on_CAPA(self, rest: str) -> None:
        self.do_CAPA()

    async def on_USER(self, rest: str) -> None:
        self._before_login()
        if not rest.strip():
            raise Rejected("-ERR USER needs an address")
        self._user = rest.strip().encode("latin-1")
        self.successResponse("Send the password")

    async def on_PASS(self, rest: str) -> None:
        self._before_login()
        user, self._user = self._user, None
        if user is None:
            raise Rejected("-ERR Say USER first")
        await self._open(await self.log_in(user, rest.encode("latin-1")))

    async def on_AUTH(self, rest: str) -> None:
        self._before_login()
        await self._open(await self.authenticate(rest))

    async def on_STAT(self, rest: str) -> None:
        self._logged_in()
        count = len(self._entries) - len(self._deleted)
        self.successResponse(f"{count} {self._size - self._deleted_size}")

    async def on_LIST(self, rest: str) -> None:
        self._list(rest, lambda entry: entry.size)

    async def on_UIDL(self, rest: str) -> None:
        self._list(rest, lambda entry: entry.id)

    async def on_RETR(self, rest: str) -> None:
        entry = self._entry(rest)
        if await self._send(entry, top=None):
            self.failed_commands = 0
            self._note_fetch(entry)

    async def on_TOP(self, rest: str) -> None:
        number, _, lines = rest.strip().partition(" ")
        await self._send(self._entry(number), TopFilter(_number(lines, "a number of lines")))

    async def on_DELE(self, rest: str) -> None:
        entry = self._entry(rest)
        self._deleted.add(entry.id)
        self._deleted_size += entry.size
        self.successResponse("To be deleted at QUIT")

    async def on_RSET(self, rest: str) -> None:
        self._logged_in()
        self._deleted.clear()
        self._deleted_size = 0
        self.successResponse("Nothing is to be deleted")

    async def on_NOOP(self, rest: str) -> None:
        self._logged_in()
        self.say("+OK")

    async def on_QUIT(self, rest: str) -> None:
        reply = "+OK Goodbye"
        if self._deleted:
            try:
                now = self._office.now()
                count = await self._store.database.write(
                    lambda tx: mailbox.delete(tx, self._deleted, Kind.DELETED, now)
                )
                self._office.meter.count("mails", Kind.DELETED, by=count)
                self._store.collect_soon()
            except StoreError as error:
                log.error("The store failed: {cause}", cause=str(error))
                reply = "-ERR [SYS/TEMP] Storage is unavailable, nothing was deleted"
        self.hang_up(reply, linger=self.stream.patience)

    def _note_fetch(self, entry: Entry) -> None:
        office, sender, owner = self._office, entry.sender or "<>", self._logged_in().address.text
        log.info(
            "Mail {id} from {sender} to {recipient} fetched",
            id=entry.blob.id,
            sender=sender,
            recipient=owner,
        )
        self.meter.count("bytes", "out", by=entry.size)
        office.meter.count("mails", Kind.FETCHED)
        if entry.id not in self._fetched:
            self._fetched.add(entry.id)
            office.scribe.note(
                Event(office.now(), entry.blob.id, entry.digest, sender, owner, Kind.FETCHED)
            )

    def _before_login(self) -> None:
        if self._account is not None:
            raise Rejected("-ERR Already logged in")

    def _logged_in(self) -> Account:
        if self._account is None:
            raise Rejected("-ERR Log in first")
        return self._account

    async def _open(self, account: Account) -> None:
        now = int(self.timing.clock.seconds())
        if self._has_mail:
            self._entries = await self._store.database.read(
                lambda tx: mailbox.entries(tx, account, now)
            )
        self._size = sum(entry.size for entry in self._entries)
        self._account = account
        self.successResponse(f"Logged in, {len(self._entries)} mails")

    def _present(self) -> Iterator[tuple[int, Entry]]:
        self._logged_in()
        return ((n, e) for n, e in enumerate(self._entries, 1) if e.id not in self._deleted)

    def _entry(self, argument: str) -> Entry:
        self._logged_in()
        number = _number(argument, "the number of a mail")
        if not 1 <= number <= len(self._entries):
            raise Rejected(f"-ERR There is no mail {number}")
        if self._entries[number - 1].id in self._deleted:
            raise Rejected(f"-ERR Mail {number} is marked as deleted")
        return self._entries[number - 1]

    def _list(self, argument: str, detail: Callable[[Entry], object]) -> None:
        if argument.strip():
            entry = self._entry(argument)
            self.successResponse(f"{int(argument)} {detail(entry)}")
        else:
            lines = [f"{number} {detail(entry)}" for number, entry in self._present()]
            self.say("\r\n".join([f"+OK {len(lines)} mails", *lines, "."]))

    async def _send(self, entry: Entry, top: TopFilter | None) -> bool:
        try:
            async with self._store.download(entry.blob) as download:
                self.successResponse(f"{entry.size} octets" if top is None else "Top of the mail")
                return await self._transmit(entry, download, top)
        except BlobGone:
            self.failResponse("The mail has been deleted from another desk, or has expired")
            return False

    async def _transmit(self, entry: Entry, download: Download, top: TopFilter | None) -> bool:
        stuffer = DotStuffer()
        self.stream.write(entry.return_path)
        try:
            async for block in download:
                self.stream.write(stuffer.feed(block if top is None else top.feed(block)))
                if top is not None and top.done:
                    break
                await self.stream.drain()
        except (StoreError, PeerSilent, Interrupted) as error:
            # Any reply now would be read as part of the mail.
            self.stream.abort()
            cause = str(error) or type(error).__name__
            log.error("Mail {id} was cut off: {cause}", id=entry.blob.id, cause=cause)
            return False
        self.stream.write(stuffer.finish())
        return True


def _number(text: str, what: str) -> int:
    if not re.fullmatch(r" *[0-9]{1,18} *", text):
        raise Rejected(f"-ERR Expected {what}")
    return int(text)


class POP3Factory(ServerFactory[Any]):
    def __init__(self, surroundings: Surroundings, office: PostOffice) -> None:
        self._surroundings = surroundings
        self._office = office

    def buildProtocol(self, addr: Any) -> POP3Server:
        return POP3Server(self._surroundings, self._office)

    def turn_away(self, addr: VerifiedAddress) -> TurnAway:
        return TurnAway(self._surroundings, POP3Server.REPLIES.busy)
