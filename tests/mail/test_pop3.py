"""POP3, through real TLS sockets."""

import poplib

from twisted.internet.threads import deferToThread

from kimfd.store.transfer import BLOCK
from tests.support.clients import plain, tls_context, without_trace
from tests.support.hosts import ALICE, BOB, PASSWORD, HostCase, client_module, eventually, pki
from tests.support.mails import error_mail, kim_mail


class POP3Tests(HostCase):
    async def filled(self, *mails, **sections):
        provider = await self.provider(**sections)
        for mail in mails or [kim_mail(ALICE, BOB), kim_mail(ALICE, BOB)]:
            self.assertStarts(await provider.send(mail, ALICE, BOB), "250")
        return provider

    async def test_capabilities(self):
        client = await (await self.provider()).pop3()
        self.assertEqual(
            (await client.text("CAPA")).decode().splitlines(),
            [
                *("USER", "SASL PLAIN", "TOP", "UIDL", "PIPELINING"),
                *("RESP-CODES", "AUTH-RESP-CODE", "IMPLEMENTATION kimfd"),
            ],
        )

    async def test_each_command_gets_its_reply_and_the_connection_stays(self):
        client = await (await self.filled(pop3={"max_failed_commands": 100})).pop3()
        for line in [
            *("STAT", "LIST", "LIST 1", "UIDL", "RETR 1", "TOP 1 0", "DELE 1", "RSET", "NOOP"),
            *(f"PASS {PASSWORD}", "USER", "AUTH", "AUTH LOGIN", "APOP a b", "STLS", b"\xff\xfe"),
        ]:
            self.assertStarts(await client.say(line), "-ERR")
        self.assertEqual(await client.say("AUTH PLAIN"), "+ ")
        self.assertStarts(await client.say(plain(BOB, PASSWORD)), "+OK")
        for line in [
            *("RETR", "RETR 0", "RETR 3", "RETR -1", "RETR x", "RETR 1 2", b"RETR \xb2"),
            *("RETR " + "9" * 4000, "TOP 1", "TOP 1 -1", "LIST 3", "LAST", f"USER {ALICE}"),
            "x" * 5000,
        ]:
            self.assertStarts(await client.say(line), "-ERR")
        self.assertEqual(await client.say("noop"), "+OK")

    async def test_sizes_are_those_of_the_bytes_that_come_back(self):
        mail = error_mail(b"x\r\n.\r\n")
        client = await (await self.filled(mail)).pop3(BOB)
        fetched = await client.text("RETR 1")
        self.assertEqual(without_trace(fetched), mail)
        self.assertEqual(await client.say("STAT"), f"+OK 1 {len(fetched)}")
        self.assertEqual(await client.say("LIST 1"), f"+OK 1 {len(fetched)}")
        self.assertEqual(await client.text("LIST"), b"1 %d\r\n" % len(fetched))

    async def test_uidl_has_the_number_and_outlasts_a_restart(self):
        provider = await self.filled()
        client = await provider.pop3(BOB)
        first, second = (await client.text("UIDL")).decode().split()[1::2]
        self.assertNotEqual(first, second)
        self.assertEqual(await client.say("UIDL 2"), f"+OK 2 {second}")
        await client.expect("DELE 1", "+OK")
        await client.expect("QUIT", "+OK")
        await provider.restart()
        self.assertEqual(await (await provider.pop3(BOB)).say("UIDL 1"), f"+OK 1 {second}")

    async def test_a_lone_dot_is_stuffed_wherever_it_falls(self):
        bodies = [b"x" * shift + b"\r\n" + b".\r\n" * (BLOCK // 3 + 100) for shift in range(3)]
        client = await (await self.filled(*map(error_mail, bodies))).pop3(BOB)
        for number, body in enumerate(bodies, 1):
            for command in (f"RETR {number}", f"TOP {number} 999999"):
                self.assertEqual(without_trace(await client.text(command)), error_mail(body))

    async def test_top(self):
        client = await (await self.filled(error_mail(b"1\r\n.\r\n3\r\n"))).pop3(BOB)
        self.assertEqual(without_trace(await client.text("TOP 1 0")), error_mail(b""))
        self.assertEqual(without_trace(await client.text("TOP 1 2")), error_mail(b"1\r\n.\r\n"))

    async def test_deletions_count_only_at_quit(self):
        provider = await self.filled()
        for end in (["DELE 1"], ["DELE 1", "RSET", "QUIT"]):
            client = await provider.pop3(BOB)
            for line in end:
                await client.expect(line, "+OK")
            client.close()
        client = await provider.pop3(BOB)
        await client.expect("DELE 1", "+OK")
        self.clock.advance(600)
        self.assertStarts(await client.reply(), "-ERR Idle")
        client = await provider.pop3(BOB)
        self.assertEqual(await client.count(), 2)
        await client.expect("DELE 1", "+OK")
        for line in ("RETR 1", "DELE 1", "LIST 1", "UIDL 1", "TOP 1 1"):
            self.assertStarts(await client.say(line), "-ERR")
        number, size = (await client.text("LIST")).decode().split()
        self.assertEqual((number, await client.say("STAT")), ("2", f"+OK 1 {size}"))
        await client.expect("QUIT", "+OK")
        self.assertEqual(len(await provider.fetch(BOB)), 1)

    async def test_two_desks_at_a_time(self):
        provider = await self.filled()
        here, there = await provider.pop3(BOB), await provider.pop3(BOB)
        await there.expect("DELE 1", "+OK")
        await there.expect("QUIT", "+OK")
        await eventually(lambda: len(provider.files()) == 1)
        self.assertIn("deleted from another desk", await here.say("RETR 1"))
        self.assertIn(b"KOM-LE-Nachricht", await here.text("RETR 2"))
        await here.expect("DELE 1", "+OK")
        await here.expect("QUIT", "+OK")
        self.assertEqual(len(await provider.fetch(BOB)), 1)

    async def test_pipelining(self):
        mails = [kim_mail(ALICE, BOB, size=500_000) for _ in range(2)]
        provider = await self.filled(*mails)
        client = await provider.pop3()
        await client.write(
            f"USER {BOB}\r\nPASS {PASSWORD}\r\nRETR 1\r\nDELE 1\r\nRETR 2\r\nQUIT\r\n".encode()
        )
        await client.reply()
        for mail in mails:
            self.assertEqual([(await client.reply())[:3] for _ in range(2)], ["+OK", "+OK"])
            self.assertEqual(without_trace(b"".join(await client.lines())), mail)
        self.assertStarts(await client.reply(), "+OK")
        self.assertEqual([without_trace(m) for m in await provider.fetch(BOB)], mails[1:])

    async def test_a_pipelined_quit_deletes_nothing_that_did_not_get_through(self):
        provider = await self.filled(kim_mail(ALICE, BOB, size=20_000_000))
        for end in (lambda client: client.close(), lambda client: self.clock.advance(600)):
            client = await provider.pop3(BOB)
            await client.expect("RETR 1\r\nDELE 1\r\nQUIT", "+OK")
            listener = provider.host.listeners["pop3"]
            await eventually(lambda e=end, c=client, at=listener: e(c) or not at.connections)
        self.assertEqual(await (await provider.pop3(BOB)).count(), 1)

    async def test_a_download_outlasts_the_deletion_of_its_mail(self):
        mail = kim_mail(ALICE, BOB, size=20_000_000)
        provider = await self.filled(mail)
        slow, quick = await provider.pop3(BOB), await provider.pop3(BOB)
        await slow.expect("RETR 1", "+OK")
        await quick.expect("DELE 1", "+OK")
        await quick.expect("QUIT", "+OK")
        await eventually(lambda: not provider.files())
        self.assertTrue(without_trace(b"".join(await slow.lines())) == mail)

    async def test_a_damaged_file_is_never_passed_off_as_whole(self):
        provider = await self.filled(kim_mail(ALICE, BOB, size=BLOCK * 2))
        with provider.files()[0].open("r+b") as file:
            file.truncate(BLOCK + 1000)
        client = await provider.pop3(BOB)
        with self.assertRaises(AssertionError):
            await client.text("RETR 1")
        self.assertTrue(self.logged("shorter than the index says"))

    async def test_a_lost_file_is_not_passed_off_as_deleted(self):
        provider = await self.filled(kim_mail(ALICE, BOB))
        provider.files()[0].unlink()
        self.assertStarts(await (await provider.pop3(BOB)).say("RETR 1"), "-ERR [SYS/TEMP]")
        self.assertTrue(self.logged("is missing, although in use"))

    async def test_pythons_poplib(self):
        mail = kim_mail(ALICE, BOB)
        provider = await self.filled(mail)
        context = tls_context(pki().ca_bundle, client_module())

        def fetch():
            client = poplib.POP3_SSL("127.0.0.1", provider.port("pop3"), context=context)
            client.user(BOB)
            client.pass_(PASSWORD)
            lines = client.retr(1)[1]
            client.quit()
            return b"\r\n".join([*lines, b""])

        self.assertEqual(without_trace(await deferToThread(fetch)), mail)
