"""gemSpec_FD_KOMLE 3.1 and 4.1: who may send what to whom."""

from tests.conformance.kim.case import KIMCase, parsed
from tests.conformance.marks import shows
from tests.support.clients import plain, without_trace
from tests.support.hosts import ALICE, BOB, CAROL, DORA, EMIL, PASSWORD, eventually
from tests.support.mails import error_mail, kim_mail
from tests.support.names import name_server
from tests.support.peers import Peer

CLEAR = f"From: {ALICE}\r\nTo: {BOB}\r\nSubject: Befund\r\n\r\nKlartext\r\n".encode()


class MessageServiceTests(KIMCase):
    @shows("KOM-LE-A_2140")
    async def test_client_modules_send_and_fetch_and_a_fachdienst_sends_without_login(self):
        await self.start()
        own, foreign = await self.post(BOB, DORA), kim_mail(DORA, BOB)
        self.assertStarts(await (await self.server.peer()).send(foreign, DORA, BOB), "250")
        self.assertCountEqual(map(without_trace, await self.server.fetch(BOB)), [own, foreign])
        recipients, content = await self.relayed()
        self.assertEqual((recipients, content.endswith(own)), ([DORA], True))

    @shows("A_21383", "KOM-LE-A_2161", "KOM-LE-A_2169")
    async def test_the_registered_address_and_password_open_smtp_and_pop3(self):
        await self.start()
        user, password = "neu@a.kim.telematik", "Eigenes Kennwort 7"
        await self.done(self.register(user, password=password))
        anonymous = await self.server.smtp()
        await anonymous.expect("EHLO desk", "250")
        await anonymous.expect(f"MAIL FROM:<{user}>", "530")
        await (await self.server.pop3()).expect("STAT", "-ERR")
        for protocol, yes, no in (("smtp", "235", "535"), ("pop3", "+OK", "-ERR")):
            self.assertEqual(await self.log_in(user, PASSWORD, protocol), no)
            self.assertEqual(await self.log_in("neu", password, protocol), no)
            self.assertEqual(await self.log_in(user, password, protocol), yes)
        await (await self.server.pop3()).log_in(user, password)

    @shows("KOM-LE-A_2148")
    async def test_plain_without_an_authorization_id_acts_as_the_user(self):
        await self.start()
        client = await self.server.smtp()
        await client.expect("EHLO desk", "250")
        await client.expect(f"AUTH PLAIN {plain(ALICE, PASSWORD, BOB)}", "535")
        await client.expect(f"AUTH PLAIN {plain(ALICE, PASSWORD, '')}", "235")
        await client.expect(f"MAIL FROM:<{BOB}>", "550")
        await client.expect(f"MAIL FROM:<{ALICE}>", "250")

    @shows("KOM-LE-A_2185")
    async def test_no_mail_from_or_to_outside_the_ti(self):
        await self.start()
        client, peer = await self.server.smtp(ALICE), await self.server.peer()
        await client.expect(f"MAIL FROM:<{ALICE}>", "250")
        for domain in ("example.com", "b.kim.telematik.example.com", "b.kim.telematik-test"):
            await client.expect(f"RCPT TO:<x@{domain}>", "55")
            await peer.expect(f"MAIL FROM:<x@{domain}>", "55")

    @shows("A_21816")
    async def test_only_mail_from_or_to_our_users_is_carried(self):
        await self.start()
        peer = await self.server.peer()
        await peer.expect(f"MAIL FROM:<{ALICE}>", "550")
        await peer.expect(f"MAIL FROM:<{DORA}>", "250")
        await peer.expect(f"RCPT TO:<{EMIL}>", "550")
        await peer.expect(f"RCPT TO:<{BOB}>", "250")
        anonymous = await self.server.smtp()
        await anonymous.expect("EHLO desk", "250")
        await anonymous.expect(f"MAIL FROM:<{DORA}>", "530")
        await (await self.server.smtp(ALICE)).expect(f"MAIL FROM:<{DORA}>", "550")

    @shows("KOM-LE-A_2152")
    async def test_uidl_names_each_mail_for_good(self):
        async def ids(client):
            return (await client.text("UIDL")).split()[1::2]

        await self.start()
        for _ in range(2):
            await self.post(BOB)
        client = await self.server.pop3(BOB)
        first, second = await ids(client)
        self.assertNotEqual(first, second)
        await client.expect("UIDL 2", f"+OK 2 {second.decode()}")
        await client.expect("DELE 1", "+OK")
        await client.expect("QUIT", "+OK")
        await self.server.restart()
        self.assertEqual(await ids(await self.server.pop3(BOB)), [second])

    @shows("KOM-LE-A_2231", "KOM-LE-A_2139")
    async def test_the_next_hop_is_found_at_the_configured_name_server(self):
        other = Peer(self)
        records = "b.kim.telematik MX 10 mail.b.kim.telematik.", "mail.b.kim.telematik A 127.0.0.1"
        await self.start(
            ti={"name_servers": [name_server(self, *records).setting]},
            relay={"routes": {"b.kim.telematik": {"port": other.port}}},
        )
        await self.post(DORA)
        await eventually(lambda: other.recipients == [DORA])


class ProfileTests(KIMCase):
    @shows("KOM-LE-A_2146", "A_20771", "KOM-LE-A_2139")
    async def test_mail_against_the_profile_goes_nowhere_and_its_report_has_the_code(self):
        await self.start(mail={"max_size": "100KB"})
        for mail, code in [
            (kim_mail(ALICE, BOB).partition(b"\r\n\r\n")[0] + b"\r\n\r\nS2xhcg==\r\n", "fdgerr_1"),
            (kim_mail(ALICE, BOB, headers={"Subject": "Befund"}), "fdgerr_2"),
            (kim_mail(ALICE, BOB, headers={"X-KOM-LE-Version": "9.9"}), "fdgerr_3"),
            (kim_mail(ALICE, BOB, headers={"Content-Type": "text/plain"}), "fdgerr_4"),
            (kim_mail(ALICE, BOB, headers={"Content-Type": "application/pkcs7-mime;"}), "fdgerr_4"),
            (kim_mail(ALICE, BOB, size=99_000), "fdgerr_5"),
        ]:
            self.assertStarts(await self.server.send(mail, ALICE, BOB, DORA), "55")
            [report] = map(parsed, await self.server.fetch(ALICE))
            self.assertEqual(report["X-KIM-Fehlermeldung"], code)
            self.assertEqual(report.get_param("report-type"), "delivery-status")
        await self.post(EMIL)
        await self.relayed()
        self.assertEqual((self.other.recipients, await self.count(BOB)), ([EMIL], 0))

    @shows("KOM-LE-A_2146", "A_20771")
    async def test_such_mail_from_a_fachdienst_is_reported_but_its_own_reports_pass(self):
        await self.start()
        peer = await self.server.peer()
        await peer.send(kim_mail(DORA, BOB, headers={"Subject": "Befund"}), DORA, BOB)
        recipients, report = await self.relayed()
        self.assertEqual((recipients, parsed(report)["X-KIM-Fehlermeldung"]), ([DORA], "fdgerr_2"))
        self.assertEqual(await self.count(BOB), 0)
        self.assertStarts(await peer.send(report, "", CAROL), "250")
        self.assertEqual(await self.count(CAROL), 1)

    @shows("A_20651", "A_22412")
    async def test_clear_text_passes_only_as_an_error_mail_with_a_known_code(self):
        await self.start()
        for mail in (CLEAR, error_mail(b"x\r\n", ""), error_mail(b"x\r\n", "1234")):
            self.assertStarts(await self.server.send(mail, ALICE, BOB), "554")
        known = [error_mail(b"x\r\n", code) for code in ("4001", "4017")]
        for mail in known:
            self.assertStarts(await self.server.send(mail, ALICE, BOB), "250")
        self.assertCountEqual(map(without_trace, await self.server.fetch(BOB)), known)
