"""A full or broken disk at each step: a temporary error, and nothing half stored."""

from click.testing import CliRunner
from twisted.internet.threads import deferToThread

from kimfd.cli import main
from kimfd.mail.relay import service as relay
from tests.crash.disk import FILE_FAULTS, FULL, INDEX_FAULTS, LATE_FAULT, Disk
from tests.support.clients import without_trace
from tests.support.hosts import ALICE, BOB, DOMAIN, DORA, OTHER_DOMAIN, HostCase, eventually
from tests.support.kas import KASCase
from tests.support.mails import kim_mail
from tests.support.manager import ManagerCase
from tests.support.peers import Peer

SQLITE = {"postgres": None}
SIZES = (1000, 700_000)
"""Written at the end, and while it still comes in."""


class OnFailingDisk:
    def setUp(self):
        super().setUp()
        self.disk = Disk(self)

    async def despite(self, fault, statement, action):
        self.disk.fail(*fault, statement)
        try:
            return await action
        finally:
            self.disk.mend()
            self.assertTrue(self.disk.hits, f"{fault} was never reached")

    async def count(self, table):
        return (await self.server.query(f"SELECT count(*) FROM {table}"))[0][0]

    async def assertFiles(self, count):
        """A file whose commit was in doubt stays until the index has been asked."""

        async def tidy():
            self.clock.advance(10)
            return (
                await self.count("blobs WHERE content IS NULL") == len(self.server.files()) == count
            )

        await eventually(tidy)

    async def assertVerifies(self):
        arguments = ["--config", str(self.server.file), "verify"]
        result = await deferToThread(CliRunner().invoke, main, arguments)
        self.assertEqual(result.exit_code, 0, result.output)


class MailTests(OnFailingDisk, HostCase):
    async def start(self):
        self.peer = Peer(self)
        routes = {OTHER_DOMAIN: self.peer.route}
        self.server = await self.provider(relay={"routes": routes}, store=SQLITE)

    async def test_accepting(self):
        await self.start()
        for fault in FILE_FAULTS + INDEX_FAULTS:
            client = await self.server.smtp(ALICE)
            for size in SIZES:
                sending = client.send(kim_mail(ALICE, BOB, size=size), ALICE, BOB, DORA)
                reply = await self.despite(fault, "INSERT INTO queue ", sending)
                self.assertStarts(reply, "452 4.3.1" if fault[1] == FULL else "451 4.3.0")
            await self.assertFiles(0)
        self.assertEqual([await self.count(table) for table in ("mailbox", "queue")], [0, 0])
        mail = kim_mail(ALICE, BOB)
        self.assertStarts(await self.server.send(mail, ALICE, BOB), "250")
        self.assertEqual(list(map(without_trace, await self.server.fetch(BOB))), [mail])
        self.assertEqual(self.peer.mails, [])
        await self.assertVerifies()

    async def test_a_commit_that_fails_and_yet_holds_keeps_its_file(self):
        await self.start()
        mail = kim_mail(ALICE, BOB)
        sending = self.server.send(mail, ALICE, BOB)
        self.assertStarts(await self.despite(LATE_FAULT, "INSERT INTO mailbox", sending), "451")
        await self.assertFiles(1)
        self.assertEqual(list(map(without_trace, await self.server.fetch(BOB))), [mail])

    async def test_deleting(self):
        await self.start()
        await self.server.send(kim_mail(ALICE, BOB), ALICE, BOB)
        for fault in INDEX_FAULTS:
            client = await self.server.pop3(BOB)
            await client.expect("DELE 1", "+OK")
            reply = await self.despite(fault, "DELETE FROM mailbox", client.say("QUIT"))
            self.assertStarts(reply, "-ERR")
        self.assertEqual(len(await self.server.fetch(BOB)), 1)
        await self.assertFiles(0)

    async def test_settling_is_repeated_and_the_hand_over_is_not(self):
        self.patch(relay, "_STORE_RETRY", 0.01)
        await self.start()

        async def relay_one():
            reply = await self.server.send(kim_mail(ALICE, DORA), ALICE, DORA, notify="SUCCESS")
            self.assertStarts(reply, "250")
            await eventually(lambda: self.disk.hits)

        async def settled():
            return not await self.count("queued_mails")

        for sent, fault in enumerate([*INDEX_FAULTS, LATE_FAULT], 1):
            await self.despite(fault, "DELETE FROM queue ", relay_one())
            await eventually(settled)
            await self.assertFiles(0)
            self.assertEqual(len(self.peer.mails), sent)
        await self.assertVerifies()

    async def test_a_refusal_by_the_peer_is_reported_once(self):
        self.patch(relay, "_STORE_RETRY", 0.01)
        await self.start()
        self.peer.replies["RCPT"] = "550 5.1.1 no such user"

        async def relay_one():
            await self.server.send(kim_mail(ALICE, DORA), ALICE, DORA)
            await eventually(lambda: self.disk.hits)

        for fault in [*INDEX_FAULTS, LATE_FAULT]:
            await self.despite(fault, "INSERT INTO mailbox", relay_one())
            await self.assertFiles(0)
            self.assertEqual(len(await self.server.fetch(ALICE)), 1)

    async def test_claiming(self):
        await self.start()

        async def queue_one():
            await self.server.send(kim_mail(ALICE, DORA), ALICE, DORA)
            await eventually(lambda: self.disk.hits)

        for sent, fault in enumerate([*INDEX_FAULTS, LATE_FAULT], 1):
            await self.despite(fault, "UPDATE queue SET claimed_at", queue_one())
            await self.assertFiles(0)
            self.assertEqual(len(self.peer.mails), sent)


class UploadTests(OnFailingDisk, KASCase):
    async def test_uploading(self):
        await self.start(store=SQLITE)
        steps = [(fault, "INSERT INTO attachments") for fault in FILE_FAULTS + INDEX_FAULTS]
        steps += [(fault, "INSERT INTO quota_shares") for fault in [*INDEX_FAULTS, LATE_FAULT]]
        for fault, statement in steps:
            for size in SIZES:
                answer = await self.despite(fault, statement, self.post(self.form(bytes(size))))
                self.assertEqual(answer.status, 507 if fault[1] == FULL else 500, fault)
            await self.assertFiles(0)
            await eventually(lambda: self.uses(0))
        self.assertEqual((await self.get(await self.upload())).body, b"content")
        await self.assertVerifies()

    async def test_a_commit_that_fails_and_yet_holds_keeps_its_file_and_its_share(self):
        await self.start(store=SQLITE)
        answer = await self.despite(LATE_FAULT, "INSERT INTO attachments", self.post(self.form()))
        self.assertEqual(answer.status, 500)
        await self.assertFiles(1)
        self.assertEqual(await self.used(), len(b"content"))
        await self.assertVerifies()

    async def uses(self, size):
        self.clock.advance(10)
        return await self.used() == size


class RegistrationTests(OnFailingDisk, ManagerCase):
    async def test_registering(self):
        await self.start(store=SQLITE)
        reference, user = await self.voucher(), f"neu@{DOMAIN}"
        for statement in ("INSERT INTO directory_intents", "INSERT INTO mailbox"):
            for fault in INDEX_FAULTS:
                registering = self.register(user, referenceID=reference)
                self.assertEqual((await self.despite(fault, statement, registering)).status, 500)
                self.assertEqual((self.listed(), await self.count("accounts")), ({}, 3))
        await self.done(self.register(user, referenceID=reference))
        self.assertEqual((list(self.listed()), len(await self.server.fetch(user))), ([user], 1))
        await self.assertVerifies()

    async def test_after_a_commit_that_fails_and_yet_holds_the_directory_agrees(self):
        await self.start(store=SQLITE)
        user = f"neu@{DOMAIN}"
        answer = await self.despite(LATE_FAULT, "INSERT INTO accounts", self.register(user))
        self.assertEqual(answer.status, 500)
        self.assertEqual((list(self.listed()), len(await self.server.fetch(user))), ([user], 1))
