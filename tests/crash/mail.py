"""Mail that is sent, fetched, deleted and relayed."""

import hashlib
import re
from collections import Counter

from tests.crash.ledger import Ledger, State, expect, require
from tests.support.mails import kim_mail

SIZES = (500, 5_000, 5_000, 40_000, 300_000, 900_000)
"""Below and above the block in which the store writes."""

_LEFT_IN_MAILBOX = 3
"""So that mail has to outlast several crashes."""

# A session that is killed deletes nothing, so without these a backlog would only ever grow.
_PER_SESSION = 10
_BACKLOG = 40


def _identify(mail):
    """The Message-ID, and a digest of what follows the servers' trace fields."""
    trace = re.match(rb"(?:(?:Return-Path|Received): .*\r\n(?:\t.*\r\n)*)*", mail)
    name = re.search(rb"^Message-ID: (\S+)", mail, re.MULTILINE)
    return name and name[1].decode(), hashlib.sha256(mail[trace.end() :]).digest()


class MailLoad:
    """Each mail has two recipients, and must reach both or neither."""

    def __init__(self, world, counts):
        self._server, self._neighbour = world.server, world.neighbour
        self._counts = counts
        self._sender, *self._local = world.server.accounts[:3]
        self._remote = world.neighbour.accounts[0]
        self._ledgers = {a["address"]: Ledger(a["address"]) for a in (*self._local, self._remote)}
        self._arrivals = Counter()
        self.kinds = {"mail": self.send, "relay": self.relay, "fetch and delete": self.fetch}

    async def send(self, chance):
        await self._send("mail", chance, self._local)

    async def relay(self, chance):
        await self._send("relay", chance, [chance.choice(self._local), self._remote])

    async def fetch(self, chance):
        account = chance.choice(self._local)
        ledger, names = self._ledger(account), []
        with await self._server.pop3(account) as client:
            wanted = min(await client.count() - _LEFT_IN_MAILBOX, _PER_SESSION)
            for number in range(1, wanted + 1):
                name, digest = self._sighted(await client.text(f"RETR {number}"))
                ledger.saw(name, digest)
                await client.expect(f"DELE {number}", "+OK")
                names.append(name)
            for name in names:  # RFC 1939, 6: nothing goes before QUIT
                ledger.deleting(name)
            await client.expect("QUIT", "+OK")
        for name in names:
            ledger.deleted(name)
        self._counts["fetch and delete"] += len(names)

    async def check(self):
        await self._collect_relayed()
        mailboxes = [await self._mailbox(account) for account in self._local]
        for account, found in zip(self._local, mailboxes, strict=True):
            self._ledger(account).compare(found)
        remote = self._ledger(self._remote)
        for name in remote.those(State.OFFERED):  # its local recipient has not got it
            remote.deleted(name)
        require(not await self._mailbox(self._sender), "the sender has got a report")

    async def check_at_rest(self):
        [(queued,)] = await self._server.query("SELECT count(*) FROM queued_mails")
        expect(not queued, f"{queued} mails are still in the queue")
        await self._collect_relayed()
        lost = set(self._ledger(self._remote).those(State.KEPT)) - self._arrivals.keys()
        require(not lost, f"never relayed: {sorted(lost)}")
        self._counts["relayed twice"] = sum(times > 1 for times in self._arrivals.values())

    async def _send(self, kind, chance, accounts):
        if any(len(list(self._ledger(a).those(State.KEPT))) > _BACKLOG for a in self._local):
            return
        sender, recipients = self._sender["address"], [a["address"] for a in accounts]
        with await self._server.smtp(self._sender) as client:
            for _ in range(3):
                mail = kim_mail(sender, recipients[0], size=chance.choice(SIZES))
                name, digest = _identify(mail)
                for account in accounts:
                    self._ledger(account).offer(name, digest)
                reply = await client.send(mail, sender, *recipients)
                assert reply.startswith("250"), reply
                self._accepted(name)
                self._counts[kind] += 1

    async def _mailbox(self, account):
        with await self._server.pop3(account) as client:
            numbers = range(1, await client.count() + 1)
            return [self._sighted(await client.text(f"RETR {number}")) for number in numbers]

    async def _collect_relayed(self):
        with await self._neighbour.pop3(self._remote) as client:
            for name, digest in map(self._sighted, await client.take_all()):
                self._ledger(self._remote).saw(name, digest)
                self._arrivals[name] += 1

    def _sighted(self, mail):
        name, digest = _identify(mail)
        self._accepted(name)
        return name, digest

    def _accepted(self, name):
        for ledger in self._ledgers.values():
            ledger.accepted(name)

    def _ledger(self, account):
        return self._ledgers[account["address"]]
