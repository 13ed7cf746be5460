"""SMTP and POP3, and the connections under them."""

import select

from tests.limits.capped import MB, SMALL, CappedCase
from tests.limits.floods import connect, flood, repeated
from tests.support import mails
from tests.support.clients import POP3Client, SMTPClient
from tests.support.hosts import eventually
from tests.support.mails import base64_lines, big_kim_mail, kim_header, kim_mail

GREETINGS = {"smtps": b"220", "pop3s": b"+OK"}


class MailCase(CappedCase):
    async def client(self, kind, port, provider):
        client = await kind.connect(self.port(port, provider), self.context)
        self.addCleanup(client.close)
        await client.reply()
        await client.log_in(*self.account(provider))
        return client

    async def sending(self, provider=0, to=None):
        """A client that has been told 354 for a mail, by default to itself."""
        self.me, _ = self.account(provider)
        client = await self.client(SMTPClient, "smtps", provider)
        await client.start(self.me, to or self.me)
        return client

    async def still_serves(self):
        client = await self.sending()
        await client.write(mail := kim_mail(self.me, self.me))
        await client.expect(".", "250")
        fetched = await (await self.client(POP3Client, "pop3s", 0)).take_all()
        self.assertTrue(any(each.endswith(mail) for each in fetched))


class ConnectionTests(MailCase):
    async def held_of(self, count, port, most):
        """Open `count` silent connections, and wait until all but `most` are closed."""
        crowd, closed = [connect(self, port) for _ in range(count)], select.poll()
        for each in crowd:
            closed.register(each, select.POLLIN)
        # Before the handshake's time is up, which would close them all.
        await eventually(lambda: count - len(closed.poll(0)) <= most, 25)
        held = count - len(closed.poll(0))
        for each in crowd:
            each.close()
        return held

    async def test_on_a_port(self):
        self.assertGreaterEqual(await self.held_of(200, self.port("pop3s", SMALL), 20 + 32), 20)

    async def test_from_one_address(self):
        self.assertGreater(await self.held_of(500, self.port("account_manager", SMALL), 282), 200)

    async def test_to_the_admin_port(self):
        self.assertGreater(await self.held_of(200, self.port("admin", SMALL), 32), 20)

    async def test_a_handshake_without_end(self):
        def record(content):
            return b"\x16\x03\x03" + len(content).to_bytes(2) + content

        hello_of_16_mb = record(b"\x01\xff\xff\xff")
        connected = connect(self, self.port("smtps"))
        heard = await flood(connected, [hello_of_16_mb], repeated(record(bytes(16_000))))
        self.assertIn(heard[:1], (b"", b"\x15"))


class CommandTests(MailCase):
    async def replies(self, port, unit):
        heard = await flood(connect(self, self.port(port), self.context), repeated(unit))
        greeting, *replies = heard.splitlines()
        self.assertEqual(greeting[:3], GREETINGS[port])
        return [reply[:4].strip() for reply in replies]

    async def test_a_line_without_end(self):
        self.assertEqual((await self.replies("smtps", b"x"))[:1], [b"500"])
        self.assertEqual((await self.replies("pop3s", b"x"))[:1], [b"-ERR"])

    async def test_failed_commands(self):
        self.assertEqual(await self.replies("smtps", b"x\r\n"), [b"500"] * 20 + [b"421"])
        self.assertEqual(await self.replies("pop3s", b"x\r\n"), [b"-ERR"] * 21)

    async def test_recipients(self):
        client = await self.client(SMTPClient, "smtps", 0)
        await client.expect(f"MAIL FROM:<{self.account()[0]}>", "250")
        commands = [b"RCPT TO:<r%d@b.kim.telematik>\r\n" % number for number in range(10_000)]
        heard = await flood(client.socket, commands, [b"QUIT\r\n"])
        codes = [line[:3] for line in heard.splitlines()]
        self.assertEqual(codes, [b"250"] * 500 + [b"452"] * 9500 + [b"221"])


class ContentTests(MailCase):
    async def verdict(self, start, unit=b"", size=0):
        """On a mail that `start` makes for an address. A server must read it to its end."""
        client = await self.sending()
        await client.write(start(self.me), *(repeated(unit, size) if unit else ()))
        return await client.say("\r\n.")

    async def test_a_mail_without_end(self):
        client = await self.sending(SMALL)
        heard = await flood(client.socket, big_kim_mail(self.me, self.me, 1024 * MB), limit=4 * MB)
        self.assertRegex(heard, rb"^552 .*fdgerr_5")

    async def test_a_long_line_is_not_kept_in_memory(self):
        verdict = await self.verdict(lambda me: mails.error_mail(b"", sender=me), b"x", 150 * MB)
        self.assertRegex(verdict, "^250")
        client = await self.client(POP3Client, "pop3s", 0)
        await client.expect(f"DELE {await client.count()}", "+OK")
        await client.expect("QUIT", "+OK")

    async def test_header(self):
        for unit in b"a: b\r\n", b"x":
            verdict = await self.verdict(lambda me: b"Subject: ", unit, 150 * MB)
            self.assertRegex(verdict, "^552 .*fdgerr_5: the header")

    async def test_address_fields(self):
        for name in "From", "Sender", "Reply-To":
            client = await self.sending(to=self.sandbox.address(1))
            field = {name: ",\r\n ".join([self.me] * 1500)}
            await client.write(kim_mail(self.me, self.me, headers=field))
            await client.expect(".", "550")

    async def test_received_headers(self):
        hops = b"Received: x\r\n" * 4000
        self.assertRegex(await self.verdict(lambda me: hops + kim_mail(me, me)), "^554 5.4.6")

    async def cms_verdict(self, element):
        """On 150 MB of this element in the place of the ciphertext's chunks."""
        start = mails.cms(b"x", "a", ber=True).partition(mails.chunks(b"x"))[0]
        start += mails.definite(0x04, bytes(-(len(start) + 2) % mails.LINE_BYTES))
        lines = base64_lines(element * mails.LINE_BYTES)
        return await self.verdict(
            lambda me: kim_header(me, me) + base64_lines(start), lines, 150 * MB
        )

    async def test_cms_nesting(self):
        self.assertRegex(await self.cms_verdict(b"\x24\x80"), "^554 .*fdgerr_1: .* nested deeper")

    async def test_cms_elements(self):
        self.assertRegex(await self.cms_verdict(b"\x04\x00"), "^554 .*fdgerr_1: .* small elements")
