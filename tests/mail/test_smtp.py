"""The SMTP commands, through real TLS sockets."""

import base64
import smtplib

from twisted.internet.threads import deferToThread

from tests.support.clients import plain, stuffed, tls_context, without_trace
from tests.support.hosts import ALICE, BOB, CAROL, DORA, PASSWORD, HostCase, client_module, pki
from tests.support.mails import kim_mail


def b64(text):
    return base64.b64encode(text.encode()).decode()


class CommandTests(HostCase):
    async def test_ehlo_offers_what_client_modules_need(self):
        client = await (await self.provider()).smtp()
        offers = [line[4:] for line in (await client.say("EHLO desk")).splitlines()]
        self.assertEqual(
            set(offers[1:]),
            {"SIZE 734003200", "8BITMIME", "PIPELINING", "DSN", "ENHANCEDSTATUSCODES"}
            | {"AUTH PLAIN LOGIN"},
        )

    async def test_each_command_gets_its_reply_and_the_connection_stays(self):
        provider = await self.provider(smtp={"max_failed_commands": 100})
        client = await provider.smtp()
        for line, reply in [
            ("NOOP", "250 2.0.0"),
            ("noop anything", "250"),
            (f"VRFY {BOB}", "252"),
            ("VRFY", "501"),
            ("HELP", "214"),
            ("AUTH", "501"),
            (b"\xff\xfe", "500"),
            (b"", "500"),
            (b"\0", "500"),
            ("STARTTLS", "500"),
            ("UNKNOWN", "500"),
            ("HELO", "501"),
            (f"MAIL FROM:<{ALICE}>", "503"),
            (b"EHLO b\xfcro\rX-Forged: 1", "250"),
            (f"MAIL FROM:<{ALICE}>", "530 5.7.0"),
            ("AUTH CRAM-MD5", "504"),
            ("AUTH PLAIN !!!", "501"),
            (b"AUTH PLAIN \xff", "501"),
            ("AUTH PLAIN =", "501"),
            ("AUTH LOGIN", "334"),
            ("*", "501"),
            (f"AUTH PLAIN {plain(ALICE, PASSWORD)}", "235"),
            ("AUTH LOGIN", "503"),
            (f"RCPT TO:<{BOB}>", "503"),
            ("DATA", "503"),
            ("MAIL", "501"),
            (f"MAIL TO:<{ALICE}>", "501"),
            (f"MAIL FROM:<{ALICE}> SIZE=99999999999", "552 5.3.4"),
            (f"MAIL FROM:<{ALICE}> SIZE=big", "501"),
            (f"MAIL FROM:<{ALICE}> SMTPUTF8", "555"),
            (f"MAIL FROM:<{ALICE}> RET=ALL", "501"),
            (f"MAIL FROM:<{ALICE}> RET=FULL RET=HDRS", "501"),
            (f"MAIL FROM:<{ALICE}> BODY=BINARYMIME", "501"),
            (f"MAIL FROM:<{ALICE}> ENVID=a+0D+0Ab", "501"),
            (f"MAIL FROM:<{ALICE}> ENVID={'x' * 101}", "501"),
            (f"mail from: <{ALICE}> BODY=8BITMIME RET=full ENVID=a+2Bb AUTH=<>", "250 2.1.0"),
            (f"MAIL FROM:<{ALICE}>", "503"),
            ("DATA", "503"),
            (f"RCPT TO:<{BOB}> NOTIFY=BOGUS", "501"),
            (f"RCPT TO:<{BOB}> NOTIFY=NEVER,DELAY", "501"),
            (f"RCPT TO:<{BOB}> ORCPT=no-type", "501"),
            ("RCPT TO:<>", "550"),
            (f"RCPT TO:<@route.example:{BOB}> NOTIFY=SUCCESS,delay ORCPT=rfc822;b@c", "250 2.1.5"),
            ("RCPT TO:<Postmaster>", "250"),
            ("RSET", "250"),
            ("DATA", "503"),
        ]:
            self.assertStarts(await client.say(line), reply)
        await client.send(kim_mail(ALICE, BOB), ALICE, BOB)
        self.assertStarts(await client.say("QUIT"), "221")
        self.assertEqual(await client.reply(), "")
        [fetched] = await provider.fetch(BOB)
        self.assertIn(b"Received: from unknown ([127.0.0.1])", fetched)

    async def test_login_after_helo_as_openkim_does(self):
        client = await (await self.provider()).smtp()
        await client.expect("HELO localhost", "250")
        replies = [await client.say(line) for line in ("AUTH LOGIN", b64(ALICE), b64(PASSWORD))]
        self.assertEqual([reply[:3] for reply in replies], ["334", "334", "235"])

    async def test_plain_takes_only_the_users_own_authorization_id(self):
        client = await (await self.provider()).smtp()
        self.assertStarts(await client.say(f"AUTH PLAIN {plain(ALICE, PASSWORD, BOB)}"), "535")
        self.assertEqual(await client.say("AUTH PLAIN"), "334 ")
        self.assertStarts(await client.say(plain(ALICE, PASSWORD, ALICE.upper())), "235")

    async def test_pipelined_commands_are_answered_in_order(self):
        provider = await self.provider()
        client = await provider.smtp()
        mails = [kim_mail(ALICE, BOB) for _ in range(2)]
        head = f"MAIL FROM:<{ALICE}>\r\nRCPT TO:<x@example.com>\r\nRCPT TO:<{BOB}>\r\nDATA\r\n"
        await client.write(
            f"EHLO desk\r\nAUTH PLAIN {plain(ALICE, PASSWORD)}\r\n".encode()
            + b"".join(head.encode() + stuffed(mail) for mail in mails)
            + b"QUIT\r\n"
        )
        codes = [(await client.reply())[:3] for _ in range(13)]
        self.assertEqual(codes, ["250", "235", *["250", "550", "250", "354", "250"] * 2, "221"])
        self.assertEqual([without_trace(mail) for mail in await provider.fetch(BOB)], mails)

    async def test_pythons_smtplib(self):
        provider = await self.provider()
        mail, context = kim_mail(ALICE, BOB), tls_context(pki().ca_bundle, client_module())

        def send():
            with smtplib.SMTP_SSL("127.0.0.1", provider.port("smtp"), "desk", context=context) as c:
                c.login(ALICE, PASSWORD)
                return c.sendmail(ALICE, [BOB], mail)

        self.assertEqual(await deferToThread(send), {})
        self.assertEqual([without_trace(m) for m in await provider.fetch(BOB)], [mail])

    async def test_announced_size_need_not_match(self):
        provider = await self.provider()
        reply = await provider.send(kim_mail(ALICE, BOB), ALICE, BOB, options="SIZE=524288000")
        self.assertStarts(reply, "250")


class AddressTests(HostCase):
    async def test_letter_case_does_not_matter_and_spelling_is_kept(self):
        provider = await self.provider()
        await provider.add("Max.M@a.kim.telematik")
        mail = kim_mail("MAX.m@a.kim.telematik", "Max.M@a.kim.telematik")
        client = await provider.smtp("max.m@a.kim.telematik")
        recipients = ("max.m@A.KIM.TELEMATIK", "Max.M@a.kim.telematik", BOB)
        await client.send(mail, "Max.m@a.kim.telematik", *recipients)
        [fetched] = await provider.fetch("MAX.M@a.kim.telematik")
        self.assertStarts(fetched, b"Return-Path: <Max.m@a.kim.telematik>\r\n")
        self.assertEqual(without_trace(fetched), mail)

    async def test_recipients_outside_the_ti_or_its_address_rules(self):
        client = await (await self.provider()).smtp(ALICE)
        await client.expect(f"MAIL FROM:<{ALICE}>", "250")
        for address in [
            "x@example.com",
            "x@kim.telematik",
            "x@a.kim.telematik.example.com",
            "x@b.kim.telematik-test",
            "x+y@a.kim.telematik",
            "x%example.com@a.kim.telematik",
            '"x y"@a.kim.telematik',
            f"{'x' * 65}@a.kim.telematik",
            f"x@{'y.' * 90}kim.telematik",
        ]:
            self.assertStarts(await client.say(f"RCPT TO:<{address}>"), "550 5.")
        self.assertStarts(await client.say(f"RCPT TO:<{'x' * 64}@a.kim.telematik>"), "250")

    async def test_test_domains_are_a_setting(self):
        client = await (await self.provider(ti={"test_domains": True})).smtp(ALICE)
        await client.expect(f"MAIL FROM:<{ALICE}>", "250")
        self.assertStarts(await client.say("RCPT TO:<x@b.kim.telematik-test>"), "250")

    async def test_forged_senders(self):
        provider = await self.provider()
        client = await provider.smtp(ALICE)
        self.assertStarts(await client.say(f"MAIL FROM:<{BOB}>"), "550 5.7.1")
        self.assertStarts(await client.say("MAIL FROM:<>"), "550 5.7.1")
        for headers in ({"From": BOB}, {"Sender": BOB}, {"Reply-To": "x@example.com"}):
            mail = kim_mail(ALICE, CAROL, headers=headers)
            self.assertStarts(await client.send(mail, ALICE, CAROL), "550 5.7.1")
            self.assertStarts(await client.send(mail, ALICE, ALICE, CAROL), "550 5.7.1")
            self.assertStarts(await client.send(mail, ALICE, ALICE), "250")
        self.assertEqual(await provider.fetch(CAROL), [])
        self.assertEqual(len(await provider.fetch(ALICE)), 3)

    async def test_a_fachdienst_only_delivers_to_our_domains(self):
        provider = await self.provider()
        peer = await provider.peer()
        self.assertNotIn("AUTH", await peer.say("EHLO peer"))
        self.assertStarts(await peer.say(f"AUTH PLAIN {plain(ALICE, PASSWORD)}"), "503")
        self.assertStarts(await peer.say(f"MAIL FROM:<{ALICE}>"), "550 5.7.1")
        self.assertStarts(await peer.say("MAIL FROM:<x@example.com>"), "550")
        self.assertStarts(await peer.say("MAIL FROM:<x@b.kim.telematik-test>"), "550")
        await peer.expect(f"MAIL FROM:<{DORA}>", "250")
        self.assertStarts(await peer.say("RCPT TO:<x@c.kim.telematik>"), "550 5.7.1")
        await peer.expect("RSET", "250")
        mail = kim_mail(DORA, BOB)
        self.assertStarts(await peer.send(mail, DORA, BOB), "250")
        self.assertEqual([without_trace(m) for m in await provider.fetch(BOB)], [mail])


class LimitTests(HostCase):
    async def test_long_command_line(self):
        client = await (await self.provider()).smtp()
        self.assertStarts(await client.say("NOOP " + "x" * 4091), "250")
        self.assertStarts(await client.say("NOOP " + "x" * 4092), "500 5.5.2 Line longer")
        await client.write(b"x" * 100_000)
        self.assertStarts(await client.reply(), "500 5.5.2 Line longer")
        self.assertStarts(await client.say("QUIT\r\nVRFY x"), "252")

    async def test_endless_command_line_ends_the_connection(self):
        client = await (await self.provider()).smtp()
        with self.assertRaises(OSError):
            await client.write(*[b"x" * 2**20] * 100)

    async def test_recipients_per_mail(self):
        provider = await self.provider(mail={"max_recipients": 2})
        client = await provider.smtp(ALICE)
        await client.expect(f"MAIL FROM:<{ALICE}>", "250")
        replies = [(await client.say(f"RCPT TO:<{r}>"))[:9] for r in (ALICE, BOB, CAROL)]
        self.assertEqual(replies, ["250 2.1.5", "250 2.1.5", "452 4.5.3"])

    async def test_failed_commands(self):
        client = await (await self.provider(smtp={"max_failed_commands": 3})).smtp()
        await client.write(b"WHAT\r\nNOOP\r\n" * 5)
        codes = [(await client.reply())[:3] for _ in range(7)]
        self.assertEqual(codes, ["500", "250", "500", "250", "500", "421", ""])

    async def test_idle_time_starts_anew_with_each_command(self):
        client = await (await self.provider()).smtp(ALICE)
        for _ in range(3):
            self.clock.advance(599)
            await client.expect("NOOP", "250")
        self.clock.advance(600)
        self.assertStarts(await client.reply(), "421 4.4.2 Idle")
        self.assertEqual(await client.reply(), "")
