"""What the mail server writes itself: reports and out-of-office replies."""

from kimfd.dates import format_date
from tests.conformance.kim.case import KIMCase, parsed
from tests.conformance.marks import shows
from tests.support.hosts import ALICE, BOB, CAROL, DOMAIN, DORA, EMIL, eventually
from tests.support.mails import kim_mail
from tests.support.manager import USER
from tests.support.reports import Report, results

NOBODY = f"nobody@{DOMAIN}"


class ReportTests(KIMCase):
    @shows("KOM-LE-A_2131", "KOM-LE-A_2134")
    async def test_a_wrong_address_here_or_elsewhere_earns_a_failure_report(self):
        await self.start()
        self.other.replies = {"RCPT": "550 5.1.1 unknown"}
        for recipient in (NOBODY, EMIL):
            await self.post(recipient)
            reports = await eventually(lambda: self.server.fetch(ALICE))
            self.assertEqual(results(reports), [(recipient, "failed", "5.1.1")])
            self.assertTrue(self.logged(f"to {recipient} failed"), self.log)

    @shows("KOM-LE-A_2130", "KOM-LE-A_2147")
    async def test_a_receipt_names_recipients_arrival_and_message_id(self):
        await self.start()
        peer = await self.server.peer()
        await peer.send(kim_mail(EMIL, BOB), EMIL, BOB)
        mail = kim_mail(DORA, BOB, headers={"Message-ID": "<brief@praxis>"})
        await peer.send(mail, DORA, BOB, CAROL, notify="SUCCESS")
        _, raw = await self.relayed()
        report = Report(raw)
        self.assertEqual(self.other.recipients, [DORA])
        self.assertEqual(results([raw]), [(each, "delivered", "2.0.0") for each in (BOB, CAROL)])
        self.assertEqual(report.header.get_content_type(), "multipart/report")
        self.assertEqual(report.header["In-Reply-To"], "<brief@praxis>")
        self.assertEqual(report.message["Arrival-Date"], format_date(self.clock.seconds()))

    @shows("A_21777")
    async def test_our_reports_hold_nothing_of_the_body(self):
        await self.start()
        for recipient in (BOB, NOBODY):
            mail = await self.post(recipient, options="RET=FULL", notify="SUCCESS,FAILURE")
            [raw] = await self.server.fetch(ALICE)
            header = mail[: mail.index(b"\r\n\r\n") + 2]
            self.assertEqual(Report(raw).original.get_payload(decode=True), header)
            self.assertFalse([line for line in mail[len(header) :].split()[:-1] if line in raw])

    @shows("KOM-LE-A_2134", "KOM-LE-A_2139")
    async def test_relaying_is_retried_for_the_configured_time_and_then_reported(self):
        def tries():
            return len(self.logged(f"to {DORA} delayed"))

        await self.start(relay={"retry_interval": "20s", "retry_period": "1m"})
        self.other.replies = {"RCPT": "451 4.3.0 later"}
        await self.post(DORA)
        for number in (1, 2, 3):
            await eventually(lambda number=number: tries() == number)
            self.assertEqual(await self.count(ALICE), 0)
            self.clock.advance(20)
            self.server.host.relay.poll.wake()
        reports = await eventually(lambda: self.server.fetch(ALICE))
        self.assertEqual(results(reports), [(DORA, "failed", "4.4.7")])


class OutOfOfficeTests(KIMCase):
    async def away(self, **notice):
        await self.done(self.call("PUT", "/outofoffice", {"active": True, **notice}))

    @shows("KOM-LE-A_2278")
    async def test_the_reply_has_the_prescribed_sender_and_headers(self):
        await self.start()
        await self.enrol(USER)
        await self.away(message="Urlaub")
        await (await self.server.peer()).send(kim_mail(DORA, USER), DORA, USER)
        reply = parsed((await self.relayed())[1])
        self.assertStarts(self.other.commands[1], "MAIL FROM:<>")
        self.assertEqual(reply["Subject"], "Auto: KOM-LE-Nachricht")
        self.assertEqual(reply["Auto-Submitted"], "auto-replied")
        self.assertEqual(reply["X-KIM-Dienstkennung"], "KIM-Mail;Abwesend;V1.0")

    @shows("KOM-LE-A_2223", "KOM-LE-A_2224")
    async def test_a_notice_answers_each_person_once_until_it_is_switched_off(self):
        async def replies(sender, **headers):
            await self.post(USER, sender=sender, headers=headers)
            return [parsed(mail).get_content().strip() for mail in await self.server.fetch(sender)]

        await self.start()
        await self.enrol(USER)
        await self.away(message="Urlaub")
        shown = (await self.call("GET", "/outofoffice")).json
        self.assertEqual(shown, {"active": True, "message": "Urlaub"})
        self.assertEqual([await replies(ALICE), await replies(ALICE)], [["Urlaub"], []])
        self.assertEqual(await replies(BOB, **{"Auto-Submitted": "auto-generated"}), [])
        self.assertEqual(await replies(BOB), ["Urlaub"])
        await self.away(active=False)
        self.assertEqual(await replies(CAROL), [])

    @shows("KOM-LE-A_2277")
    async def test_the_user_is_told_that_the_reply_is_unprotected(self):
        await self.start()
        await self.enrol(USER)
        await self.away(message="Urlaub")
        [notice] = map(parsed, await self.server.fetch(USER))
        self.assertIn("weder verschlüsselt noch signiert", notice.get_content())
