"""How long mail stays, also after its account has been given up."""

from kimfd.dates import format_date
from tests.conformance.kim.case import DAY, KIMCase, stored
from tests.conformance.marks import shows
from tests.support.hosts import ALICE, BOB, CAROL
from tests.support.manager import USER
from tests.support.reports import results


class RetentionTests(KIMCase):
    @shows("A_22415", "KOM-LE-A_2154", "A_22417")
    async def test_a_mail_goes_at_its_expires_and_the_sender_is_not_told(self):
        await self.start()
        expires = {"Expires": format_date(self.clock.seconds() + 10 * DAY)}
        mail = await self.post(BOB, headers=expires, notify="FAILURE,DELAY")
        await self.advance(9 * DAY)
        self.assertEqual((await self.count(BOB), mail in stored(self.server)), (1, True))
        await self.advance(DAY)
        self.assertEqual((await self.count(BOB), mail in stored(self.server)), (0, False))
        self.assertEqual(await self.count(ALICE), 0)

    @shows("KOM-LE-A_2139")
    async def test_mails_and_reports_stay_90_days_or_as_configured(self):
        for settings, steps in [
            ({}, [(89, 1, 1), (1, 0, 0)]),
            ({"retention": "3d", "generated_retention": "2d"}, [(1, 1, 1), (1, 1, 0), (1, 0, 0)]),
        ]:
            await self.start(mail=settings)
            await self.post(BOB, notify="SUCCESS")
            for days, *left in steps:
                await self.advance(days * DAY)
                self.assertEqual([await self.count(BOB), await self.count(ALICE)], left)


class DeregistrationTests(KIMCase):
    async def leave(self, **sections):
        """With one mail unread."""
        await self.start(**sections)
        await self.enrol(USER)
        await self.post(USER)
        await self.done(self.call("DELETE"))

    @shows("KOM-LE-A_2149")
    async def test_new_mail_is_dropped_and_reported(self):
        await self.leave()
        await self.post(USER, sender=CAROL)
        self.assertEqual(results(await self.server.fetch(CAROL)), [(USER, "failed", "5.1.6")])
        self.assertEqual(await self.count(USER), 1)

    @shows("KOM-LE-A_2150")
    async def test_a_deregistered_account_cannot_send(self):
        await self.leave()
        await (await self.server.smtp(USER)).expect(f"MAIL FROM:<{USER}>", "550")

    @shows("KOM-LE-A_2155")
    async def test_unread_mail_waits_a_month_or_as_configured(self):
        for settings, days in (({}, 31), ({"deregistered_retention": "5d"}, 5)):
            await self.leave(mail=settings)
            await self.advance((days - 1) * DAY)
            mail = await (await self.server.pop3(USER)).text("RETR 1")
            self.assertTrue(mail[-500:] in stored(self.server))
            await self.advance(DAY)
            self.assertEqual(await self.log_in(USER, protocol="pop3"), "-ERR")
            self.assertFalse(mail[-500:] in stored(self.server))
