"""Verdicts on devices, their limits and their expiry, on a bare store."""

import re

from twisted.internet import reactor
from twisted.trial.unittest import TestCase

from kimfd.epa import audit
from kimfd.epa.authz import records
from kimfd.epa.devices import Devices, Status, Verdict, links, names
from kimfd.epa.devices.registry import YEAR
from kimfd.epa.devices.service import MAX_PENDING, PERMIT_PAUSE, PERMIT_TIME
from kimfd.epa.notifications import outbox
from kimfd.epa.notifications.outbox import DAILY_LIMIT, DAY
from kimfd.epa.settings import EPASettings
from kimfd.epa.system import System
from kimfd.settings import Server
from kimfd.store.database import Database
from tests.support import postgres
from tests.support.hosts import HostCase, scratch

ERIKA, MAX = "X110000001", "X110000002"
ACTIVATION_TIME = 6 * 3600
TABLES = ("epa_devices", "epa_activations", "epa_device_links", "epa_mails")


class DeviceCase(HostCase):
    async def setUp(self):
        HostCase.setUp(self)
        self.database = Database(reactor, postgres.engine(scratch(self)))
        self.database.startService()
        self.addCleanup(self.database.stopService)
        settings = EPASettings(
            environment="RU/TU",
            home_community_id="urn:oid:1.2.3",
            provider_name="Testkasse",
            internet_name=Server("epa.example.org"),
            ti_name="epa.telematik",
        )
        system = System(settings, self.database, self.clock, None, None)
        self.devices = Devices(system, ACTIVATION_TIME)
        await self.now(records.create, ERIKA, "erika@example.org")
        await self.now(records.create, MAX, "max@example.org")

    def call(self, work, *arguments):
        return self.database.write(lambda tx: work(tx, *arguments))

    def now(self, work, *arguments):
        return self.call(work, *arguments, int(self.clock.seconds()))

    def check(self, device_id=None, name="Handy", kvnr=ERIKA):
        return self.now(self.devices.check, kvnr, device_id, name)

    async def status(self, device_id, kvnr=ERIKA):
        return (await self.check(device_id, kvnr=kvnr)).status

    def mails(self):
        return self.call(outbox.due, int(self.clock.seconds()), 1000)

    async def last_link(self):
        return re.search(r"https://\S+/(\S+)", (await self.mails())[-1].text)[1]

    async def activated(self):
        verdict = await self.check()
        await self.now(self.devices.confirm, await self.last_link())
        return verdict.device_id

    def rows(self, table):
        return self.database.read(lambda tx: tx.all(f"SELECT * FROM {table}"))


class ActivationTests(DeviceCase):
    async def test_the_server_chooses_the_id_and_mails_a_link(self):
        verdict = await self.check(b"x" * 32)
        self.assertEqual((verdict.status, len(verdict.device_id)), (Status.UNKNOWN, 32))
        self.assertNotEqual(verdict.device_id, b"x" * 32)
        [mail] = await self.mails()
        self.assertEqual(mail.to, "erika@example.org")
        self.assertRegex(mail.text, r"\nhttps://epa\.example\.org/[\w-]{43}\n")
        self.assertIn("„Handy“", mail.text)
        self.assertNotIn(ERIKA, mail.text)

    async def test_a_pending_id_comes_back_without_a_new_mail(self):
        verdict = await self.check()
        self.assertEqual(await self.check(verdict.device_id), verdict)
        self.assertEqual(len(await self.mails()), 1)

    async def test_a_device_is_known_to_its_own_record_only(self):
        device_id = await self.activated()
        self.assertEqual(await self.check(device_id), Verdict(Status.KNOWN))
        self.assertEqual(await self.status(None), Status.UNKNOWN)
        other = await self.check(device_id, kvnr=MAX)
        self.assertEqual(other.status, Status.UNKNOWN)
        self.assertNotEqual(other.device_id, device_id)

    async def test_a_link_works_to_its_last_second_and_once(self):
        await self.check()
        link = await self.last_link()
        self.clock.advance(ACTIVATION_TIME - 1)
        self.assertEqual((await self.now(self.devices.confirm, link)).name, "Handy")
        self.assertIsNone(await self.now(self.devices.confirm, link))

    async def test_an_activation_ends_on_time(self):
        first = await self.check()
        link = await self.last_link()
        self.clock.advance(ACTIVATION_TIME)
        self.assertIsNone(await self.now(self.devices.confirm, link))
        await self.devices.sweep()
        self.assertEqual(await self.rows("epa_activations"), [])
        self.assertNotEqual((await self.check(first.device_id)).device_id, first.device_id)

    async def test_pending_activations_are_limited_for_each_record(self):
        known = await self.activated()
        pending = [await self.check() for _ in range(MAX_PENDING)]
        self.assertEqual(await self.status(None), Status.TOO_MANY_PENDING)
        self.assertEqual(await self.check(pending[0].device_id), pending[0])
        self.assertEqual(await self.status(known), Status.KNOWN)
        self.assertEqual(await self.status(None, MAX), Status.UNKNOWN)
        self.clock.advance(ACTIVATION_TIME)
        self.assertEqual(await self.status(None), Status.UNKNOWN)

    async def test_no_activation_starts_without_its_mail(self):
        for _ in range(DAILY_LIMIT):
            await self.activated()
        self.assertEqual(await self.status(None), Status.TOO_MANY_PENDING)
        self.assertEqual(await self.rows("epa_activations"), [])
        self.clock.advance(DAY)
        self.assertEqual(await self.status(None), Status.UNKNOWN)

    async def test_a_new_address_voids_the_links_that_went_to_the_old(self):
        verdict = await self.check()
        activation = await self.last_link()
        await self.now(self.devices.mail_permit, ERIKA)
        permit = await self.last_link()
        await self.call(records.set_notification_address, ERIKA, "neu@example.org")
        self.assertIsNone(await self.now(self.devices.confirm, activation))
        self.assertIsNone(await self.now(links.permit, permit))
        await self.check(verdict.device_id)
        await self.now(self.devices.mail_permit, ERIKA)
        self.assertEqual([mail.to for mail in await self.mails()][2:], ["neu@example.org"] * 2)


class LifeTests(DeviceCase):
    async def test_a_locked_device_gets_no_new_id(self):
        device_id = await self.activated()
        [device] = await self.now(self.devices.listing, ERIKA)
        await self.now(self.devices.set_locked, ERIKA, device, True)
        self.assertEqual(await self.check(device_id), Verdict(Status.LOCKED))
        self.assertEqual(len(await self.mails()), 1)

    async def test_an_assertion_is_noted_for_one_device(self):
        first, second = await self.activated(), await self.activated()
        await self.call(self.devices.note_assertion, ERIKA, first)
        self.assertTrue(await self.call(self.devices.had_assertion, ERIKA, first))
        self.assertFalse(await self.call(self.devices.had_assertion, ERIKA, second))
        self.assertFalse(await self.call(self.devices.had_assertion, MAX, first))

    async def test_an_id_dies_a_year_after_its_last_use(self):
        device_id = await self.activated()
        self.clock.advance(YEAR)
        self.assertEqual(await self.status(device_id), Status.UNKNOWN)

    async def test_an_id_in_use_dies_after_two_years(self):
        device_id = await self.activated()
        for step in (YEAR - 1, YEAR - 1, 1):
            self.clock.advance(step)
            await self.devices.sweep()
            self.assertEqual(await self.status(device_id), Status.KNOWN)
        self.clock.advance(1)
        self.assertEqual(await self.status(device_id), Status.UNKNOWN)

    async def test_the_sweep_leaves_only_the_audit_entries(self):
        await self.activated()
        await self.check()
        await self.now(self.devices.mail_permit, ERIKA)
        self.clock.advance(YEAR)
        await self.devices.sweep()
        self.assertEqual([await self.rows(table) for table in TABLES], [[]] * 4)
        events = await self.call(audit.of, ERIKA, audit.Component.AUTHZ)
        self.assertEqual([(e.code, e.device_name) for e in events], [("PHR-470", "Handy")] * 2)

    async def test_the_store_holds_no_secret_once_the_mails_are_sent(self):
        secrets = [await self.activated(), (await self.check()).device_id]
        values = [await self.last_link()]
        await self.now(self.devices.mail_permit, ERIKA)
        values.append(await self.last_link())
        for mail in await self.mails():
            await self.call(outbox.finish, mail)
        stored = repr([await self.rows(table) for table in TABLES])
        for secret in [*values, *(s.hex() for s in secrets), *map(repr, secrets)]:
            self.assertNotIn(secret, stored)

    async def test_everything_goes_with_the_record(self):
        await self.activated()
        await self.check()
        await self.now(self.devices.mail_permit, ERIKA)
        self.assertTrue(all([await self.rows(table) for table in TABLES]))
        await self.call(records.remove, ERIKA)
        self.assertEqual([await self.rows(table) for table in TABLES], [[]] * 4)


class PermitTests(DeviceCase):
    async def test_a_flood_of_requests_never_leaves_the_owner_without_a_link(self):
        for _ in range(2 * DAY // 1200):
            await self.now(self.devices.mail_permit, ERIKA)
            permit = await self.now(links.permit, await self.last_link())
            self.assertGreater(permit.expires_at - self.clock.seconds(), 15 * 60)
            self.clock.advance(1200)
        self.assertEqual(len(await self.mails()), 2 * DAILY_LIMIT)
        self.assertEqual(await self.status(None), Status.UNKNOWN)

    async def test_a_new_link_leaves_the_old_one_its_time(self):
        await self.now(self.devices.mail_permit, ERIKA)
        first = await self.last_link()
        self.clock.advance(PERMIT_PAUSE)
        await self.now(self.devices.mail_permit, ERIKA)
        self.assertNotEqual(await self.last_link(), first)
        self.assertEqual((await self.now(links.permit, first)).kvnr, ERIKA)
        self.clock.advance(PERMIT_TIME - PERMIT_PAUSE)
        self.assertIsNone(await self.now(links.permit, first))


class NameTests(TestCase):
    def test_a_name_is_one_visible_line(self):
        for given, cleaned in {
            "  Ju\u0308rgens  iPhone 15 📱": "Jürgens iPhone 15 📱",
            "a\r\nb\tc\u2028d\x85e": "a b c d e",
            "a\u202eb\u2066c\u200bd\0e\x1b\ud800": "abcde",
            "\u3164\u200f": "",
            "x" * 100_000: "x" * 64,
        }.items():
            self.assertEqual(names.clean(given), cleaned)

    def test_a_mail_gets_nothing_to_make_a_link_of(self):
        for given, shown in {
            "Jürgens Tablet (alt)": "Jürgens Tablet (alt)",
            "https://bad.example/x": "https bad example x",
            "www\uff0ebad\u3002example": "www bad example",
            "a@bad.example“ <b>": "a bad example b",
            "...": names.UNNAMED,
        }.items():
            self.assertEqual(names.for_mail(given), shown)
