"""What the Account Manager does at the directory, and the move to another card."""

from kimfd.pki.identity import Identity
from kimfd.sandbox import identities
from tests.conformance.kim.case import DAY, KIMCase
from tests.conformance.marks import shows
from tests.support import manager
from tests.support.directory import directory
from tests.support.hosts import DOMAIN, OTHER_DOMAIN, pki
from tests.support.manager import CARD, OTHER_CARD, USER

SECOND = f"labor@{DOMAIN}"


class EntryTests(KIMCase):
    @shows("A_21376", "A_19591", "A_20212", "KOM-LE-A_2159", "KOM-LE-A_2231", "KOM-LE-A_2139")
    async def test_address_and_version_are_kept_on_the_entry_of_the_card(self):
        await self.start()
        await self.done(self.register(kimVersion="1.0"))
        await self.done(self.register(SECOND, by=OTHER_CARD))
        self.assertEqual((self.listed(), self.listed(OTHER_CARD)), ({USER: "1.0"}, {SECOND: "1.5"}))
        await self.done(self.call("PUT", "", {"kimVersion": "1.5"}))
        self.assertEqual(self.listed(), {USER: "1.5"})
        await self.done(self.call("DELETE"))
        self.assertEqual((self.listed(), self.listed(OTHER_CARD)), ({}, {SECOND: "1.5"}))
        self.assertEqual(self.directory.writes, ["POST", "POST", "PUT", "DELETE"])

    @shows("A_21531", "KOM-LE-A_2231")
    async def test_an_address_on_another_entry_gets_500(self):
        await self.start()
        self.directory.entries.ensure("1-X", name="X", fad="z", addresses={USER.lower(): "1.5"})
        await self.refused(self.register(), 500, "another directory entry")
        self.assertEqual(self.directory.writes, [])

    @shows("KOM-LE-A_2160", "KOM-LE-A_2189")
    async def test_the_directory_sees_our_client_certificate(self):
        # Its port admits only C.FD.TLS-C, and takes `caller` from the certificate.
        await self.start()
        await self.done(self.register())
        self.assertEqual({call.caller for call in self.directory.calls}, {"a"})

    @shows("KOM-LE-A_2160")
    async def test_a_server_that_is_not_the_directory_gets_no_call(self):
        wrong = directory(self, [Identity.load(identities.server(pki(), OTHER_DOMAIN, "rsa"))])
        right = directory(self)
        wrong.ports = {**wrong.ports, "ldaps": right.ports["ldaps"]}
        self.patch(manager, "directory", lambda case: wrong)
        await self.start()
        await self.refused(self.register(), 502, "1018 CERT_TYPE_MISMATCH")
        self.assertEqual(wrong.calls, [])


class MoveTests(KIMCase):
    def move(self, otp, by=OTHER_CARD, **options):
        return self.call("POST", "/telematikID", by=by, OTP=otp, **options)

    @shows("A_21378", "A_21379")
    async def test_the_old_card_gets_the_otp_and_the_new_one_takes_the_address(self):
        await self.start()
        await self.register()
        await self.refused(self.call("GET", "/OTP", by=OTHER_CARD), 401)
        otp = await self.otp()
        await self.refused(self.move(otp[::-1]), 401)
        self.assertEqual((self.listed(), self.listed(OTHER_CARD)), ({USER: "1.5"}, {}))
        await self.done(self.move(otp))
        self.assertEqual((self.listed(), self.listed(OTHER_CARD)), ({}, {USER: "1.5"}))
        await self.refused(self.call("GET"), 401)
        await self.done(self.call("GET", by=OTHER_CARD), 200)

    @shows("A_21377")
    async def test_an_otp_is_long_and_serves_one_account_once_within_a_week(self):
        await self.start()
        for user in (USER, SECOND):
            await self.register(user)
        first, second = await self.otp(), await self.otp(user=SECOND)
        self.assertGreaterEqual(len(bytes.fromhex(first)) * 8, 128)
        await self.refused(self.move(second), 401)
        self.clock.advance(7 * DAY - 1)
        await self.done(self.move(first))
        await self.refused(self.move(first, CARD), 401)
        self.clock.advance(1)
        await self.refused(self.move(second, user=SECOND), 408)
