"""Reports, out-of-office replies and retention, as a client sees them."""

import email
import email.policy

from kimfd.accounts import absence, records, retirement
from kimfd.accounts.absence import Absence
from kimfd.accounts.address import Address
from kimfd.dates import format_date
from kimfd.mail import retention
from tests.support.clients import stuffed
from tests.support.hosts import ALICE, BOB, CAROL, DOMAIN, DORA, HostCase, eventually
from tests.support.mails import error_mail, kim_mail
from tests.support.reports import Report, results

NOBODY = f"nobody@{DOMAIN}"
DAY = 86400


class ReportTests(HostCase):
    async def test_a_receipt_can_be_matched_and_has_no_part_of_the_body(self):
        provider = await self.provider()
        mail = kim_mail(ALICE, BOB, headers={"Message-ID": "<brief-1@praxis>"})
        options = "RET=FULL ENVID=Akte+2B7"
        await provider.send(mail, ALICE, BOB, CAROL, options=options, notify="SUCCESS")
        [raw] = await provider.fetch(ALICE)
        report = Report(raw)
        self.assertEqual(report.header["In-Reply-To"], "<brief-1@praxis>")
        self.assertIsNone(report.header["X-KOM-LE-Version"])
        self.assertEqual(report.message["Arrival-Date"], format_date(self.clock.seconds()))
        self.assertEqual(report.message["Original-Envelope-Id"], "Akte+7")
        self.assertEqual(results([raw]), [(r, "delivered", "2.0.0") for r in (BOB, CAROL)])
        self.assertEqual(
            report.original.get_payload(decode=True), mail[: mail.index(b"\r\n\r\n") + 2]
        )
        self.assertIn("Zugestellt", report.text)

    async def test_unknown_and_deregistered_recipients(self):
        provider = await self.provider()
        await provider.deregister(CAROL)
        for notify in ("", "NEVER", "SUCCESS,DELAY"):
            reply = await provider.send(kim_mail(ALICE, BOB), ALICE, NOBODY, CAROL, notify=notify)
            self.assertStarts(reply, "250")
        expected = [(NOBODY, "failed", "5.1.1"), (CAROL, "failed", "5.1.6")]
        self.assertEqual(results(await provider.fetch(ALICE)), expected)
        self.assertEqual(await provider.fetch(CAROL), [])
        self.clock.advance(60)
        await eventually(lambda: not provider.files())

    async def test_a_deregistered_account_can_fetch_but_not_send(self):
        provider = await self.provider()
        await provider.send(kim_mail(BOB, ALICE), BOB, ALICE)
        under_way = await provider.smtp(ALICE)
        await under_way.start(ALICE, BOB)
        await provider.deregister(ALICE)
        await under_way.write(stuffed(kim_mail(ALICE, BOB)))
        self.assertStarts(await under_way.reply(), "550 5.7.13")
        later = await provider.smtp(ALICE)
        self.assertStarts(await later.say(f"MAIL FROM:<{ALICE}>"), "550 5.7.13")
        self.assertEqual([len(await provider.fetch(user)) for user in (ALICE, BOB)], [1, 0])


class OutOfOfficeTests(HostCase):
    async def away(self, provider, **fields):
        notice = Absence(**{"active": True, "message": "Zurück am 3.\n.\nBcc: x", **fields})
        await provider.write(lambda tx: absence.save(tx, records.find(tx, Address(BOB)), notice))

    async def replies(self, provider, sender=ALICE, **headers):
        await provider.send(kim_mail(sender, BOB, headers=headers), sender, BOB)
        return await provider.fetch(sender)

    async def test_its_form(self):
        provider = await self.provider()
        await self.away(provider)
        [raw] = await self.replies(provider, **{"Message-ID": "<brief@praxis>"})
        self.assertStarts(raw, b"Return-Path: <>\r\n")
        reply = email.message_from_bytes(raw, policy=email.policy.default)
        expected = {
            "From": BOB,
            "To": ALICE,
            "Subject": "Auto: KOM-LE-Nachricht",
            "Auto-Submitted": "auto-replied",
            "In-Reply-To": "<brief@praxis>",
            "X-KIM-Dienstkennung": "KIM-Mail;Abwesend;V1.0",
            "X-KOM-LE-Version": None,
            "Bcc": None,
        }
        self.assertEqual({name: reply[name] for name in expected}, expected)
        self.assertEqual(reply.get_content().splitlines(), ["Zurück am 3.", ".", "Bcc: x"])
        self.assertEqual(len(await provider.fetch(BOB)), 1)
        # Another kimfd lets it in.
        self.assertStarts(await (await provider.peer()).send(raw, "", CAROL), "250 2.0.0 Accepted")

    async def test_one_reply_for_each_sender_interval_and_notice(self):
        provider = await self.provider()
        await self.away(provider)
        self.assertEqual([len(await self.replies(provider, s)) for s in (ALICE, CAROL)], [1, 1])
        await provider.restart()
        self.clock.advance(7 * DAY - 1)
        self.assertEqual(await self.replies(provider, ALICE.upper()), [])
        self.clock.advance(1)
        self.assertEqual([len(await self.replies(provider)) for _ in range(2)], [1, 0])
        await self.away(provider, message="Doch erst am 10.")
        self.assertEqual(len(await self.replies(provider)), 1)

    async def test_its_period(self):
        provider = await self.provider(mail={"out_of_office_interval": "1s"})
        now = int(self.clock.seconds())
        await self.away(provider, starts_at=now + 10, ends_at=now + 20)
        counts = []
        for step in (9, 1, 10, 1):
            self.clock.advance(step)
            counts.append(len(await self.replies(provider)))
        self.assertEqual(counts, [0, 1, 1, 0])
        await self.away(provider, active=False)
        self.assertEqual(await self.replies(provider), [])

    async def test_none_to_automatic_mail(self):
        provider = await self.provider()
        await self.away(provider)
        for headers in [
            {"Auto-Submitted": "auto-generated"},
            {"List-Id": "<x>"},
            {"Precedence": "Bulk"},
            {"To": f"not{BOB}"},
        ]:
            self.assertEqual(await self.replies(provider, **headers), [])
        await provider.send(f"To: {BOB}\r\n".encode() + error_mail(b"x\r\n"), ALICE, BOB)
        await (await provider.peer()).send(kim_mail(DORA, BOB), "", BOB)
        self.assertEqual(await provider.query("SELECT id FROM blobs WHERE content NOTNULL"), [])
        self.assertEqual(len(await self.replies(provider, **{"Auto-Submitted": "no"})), 1)


class RetentionTests(HostCase):
    async def advance(self, provider, seconds):
        await provider.host.retention.idle()
        self.clock.advance(seconds)
        await provider.host.retention.idle()
        await provider.host.store.collector.idle()

    async def test_each_mail_goes_at_its_time_and_nobody_is_told(self):
        provider = await self.provider(mail={"generated_retention": "20d"})
        now = self.clock.seconds()
        dates = [format_date(now + days * DAY) for days in (10, -1, 9999)]
        for expires in (*dates, "null", None):
            await provider.send(kim_mail(ALICE, BOB, headers={"Expires": expires}), ALICE, BOB)
        await provider.send(kim_mail(BOB, NOBODY), BOB, NOBODY)
        for day, mails, files in [
            *((9, 6, 5), (10, 5, 4), (19, 5, 4), (20, 4, 4)),
            *((89, 4, 4), (90, 1, 1), (364, 1, 1), (365, 0, 0)),
        ]:
            await self.advance(provider, now + day * DAY - self.clock.seconds())
            found = (await (await provider.pop3(BOB)).count(), len(provider.files()))
            self.assertEqual(found, (mails, files), f"day {day}")
        self.assertEqual(await provider.query("SELECT id FROM blobs"), [])

    async def test_a_deregistered_mailbox_goes_after_a_month_and_only_hashes_stay(self):
        self.patch(retention, "_BATCH", 2)
        provider = await self.provider()
        for _ in range(5):
            await provider.send(kim_mail(ALICE, BOB), ALICE, BOB)
        await provider.write(lambda tx: tx.execute("UPDATE accounts SET telematik_id = '1-2'"))
        await provider.deregister(BOB)
        await self.advance(provider, 30 * DAY)
        self.assertEqual(await (await provider.pop3(BOB)).count(), 5)
        await self.advance(provider, DAY)
        self.assertEqual(provider.files(), [])
        self.assertEqual(await provider.query("SELECT count(*) FROM accounts"), [(2,)])
        self.assertNotIn("bob", str(await provider.query("SELECT * FROM retired_addresses")))
        for owner, barred in (("1-2", False), ("1-3", True), (None, True)):
            asked = provider.write(
                lambda tx, o=owner: retirement.belonged_to_another(tx, Address(BOB), o)
            )
            self.assertEqual(await asked, barred)
