"""A kill leaves the page cache alone. Only the order of system calls tells about a power cut."""

import re
import time
from collections import Counter

from twisted.internet import reactor, task
from twisted.trial.unittest import TestCase

from tests.crash import strace
from tests.crash.accounts import AccountLoad
from tests.crash.attachments import form
from tests.crash.server import World
from tests.support.hosts import PASSWORD, scratch
from tests.support.kas import FORM
from tests.support.mails import kim_mail
from tests.support.web import basic

# Slow syncs, so that a reply which does not wait for one is sure to overtake it.
SLOW_DISK = ("-e", f"inject={strace.SYNCS}:delay_enter=30ms")
WRITE, SYNC, LINK, SEND = "write|pwrite64", "fsync|fdatasync", "link|linkat", "write|sendto|sendmsg"
WAL = r"\d+<[^>]*index\.sqlite-wal>"


class OrderTests(TestCase):
    timeout = 300

    async def test_no_acknowledgement_comes_before_the_disk_has_it(self):
        folder = scratch(self)
        self.trace = folder / "trace"
        wrapper = strace.command(self.trace, *SLOW_DISK)
        self.world = World(folder / "sandbox")
        self.addCleanup(self.world.stop)
        self.server = self.world.server
        await self.server.start(*wrapper)
        # One server for all, since its start takes longer than all the rest.
        await self.mail()
        await self.upload()
        await self.account()

    async def mail(self):
        sender, recipient = self.server.accounts[:2]
        addresses = sender["address"], recipient["address"]
        with await self.server.smtp(sender) as client:
            reply = await client.send(kim_mail(*addresses, size=3_000_000), *addresses)
            calls = await self.calls_until_reply("smtps")
        self.assertEqual(reply[:3], "250")
        [(blob,)] = await self.server.query("SELECT blob_id FROM mailbox")
        self.assertCommitted(calls, blob, after=self.assertFileOnDisk(calls, blob))

    async def upload(self):
        account = self.server.accounts[0]
        headers = {"Content-Type": FORM, **basic(account["address"], account["password"])}
        body = form(bytes(3_000_000), account["address"])
        answer = await self.server.http(
            "kas", "POST", "/attachments/v2.4/attachment", body, headers
        )
        calls = await self.calls_until_reply("kas")
        self.assertEqual(answer.status, 201)
        [(blob, link)] = await self.server.query("SELECT blob_id, link_digest FROM attachments")
        self.assertCommitted(calls, link, after=self.assertFileOnDisk(calls, blob))

    async def account(self):
        manager = AccountLoad(self.world, Counter())
        body, headers = await manager.voucher()
        # With its capital letter, the address stands only in the account and in its mail.
        user, owner = body["username"], {"password": PASSWORD}
        for mark, *call in (
            (user, "POST", "", body, headers),
            ("Im Urlaub", "PUT", f"/{user}/outofoffice", {"message": "Im Urlaub"}, owner),
            (user, "DELETE", f"/{user}", None, owner),
        ):
            began = time.time()
            answer = await manager.call(*call)
            calls = await self.calls_until_reply("account_manager")
            self.assertEqual(answer.status, 204, answer)
            self.assertCommitted(calls, mark, after=began)

    async def calls_until_reply(self, port):
        """Those that had ended when the reply, which has just arrived, was sent."""
        now = time.time()
        await task.deferLater(reactor, 0.3)  # strace writes a call down when it has returned
        calls = [call for call in strace.calls(self.trace) if call.began < now]
        socket = rf"\d+<TCP:\[127\.0\.0\.1:{self.server.ports[port]}->"
        sent = self.matching(calls, SEND, socket)[-1].began
        return [call for call in calls if call.ended < sent]

    def matching(self, calls, names, arguments, after=0):
        found = [
            call
            for call in calls
            if re.fullmatch(names, call.name)
            and re.match(arguments, call.arguments)
            and call.began > after
        ]
        self.assertTrue(found, f"no {names} of {arguments} in its turn before the reply")
        return found

    def assertFileOnDisk(self, calls, blob):
        """Returns since when."""
        draft, final = rf"\d+<[^>]*/incoming/\w+/{blob}>", f"/blobs/{blob[-2:]}"
        writes = self.matching(calls, WRITE, draft)
        self.assertGreater(len(writes), 1)
        done = writes[-1].ended
        for step in ((SYNC, draft), (LINK, f'.*{final}/{blob}"'), (SYNC, rf"\d+<[^>]*{final}>")):
            done = self.matching(calls, *step, after=done)[0].ended
        return done

    def assertCommitted(self, calls, mark, after):
        """`mark` stands in a page that only this commit writes."""
        page = self.matching(calls, WRITE, f"{WAL}.*{re.escape(mark)}", after)[-1]
        self.matching(calls, SYNC, WAL, after=page.ended)
