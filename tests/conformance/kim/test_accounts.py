"""gemSpec_FD_KOMLE 3.2 and 4.3: addresses, passwords and cards."""

from twisted.internet.threads import deferToThread

from kimfd.pki.identity import Identity
from kimfd.sandbox import identities
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.token import make_token
from tests.conformance.kim.case import DAY, KIMCase, command, parsed, stored
from tests.conformance.marks import shows
from tests.support.hosts import ALICE, DOMAIN, PASSWORD, scratch, write_config
from tests.support.manager import CARD, INITIAL, OTHER_CARD, USER, card
from tests.support.sandboxes import kimfd
from tests.support.web import b64

SECOND = f"labor@{DOMAIN}"
NEW_PASSWORD = "Wartezimmer 4711"


class AddressTests(KIMCase):
    @shows("A_21455")
    async def test_the_local_part(self):
        await self.start()
        for name in ("x" * 65, "a+b", "müller", "a b"):
            await self.refused(self.register(f"{name}@{DOMAIN}"), 420, "local part")
        user = f"{'Az09.-_':x<64}@{DOMAIN}"
        await self.enrol(user)
        await self.refused(self.register(user.swapcase(), by=OTHER_CARD), 409)
        await self.post(user.upper())
        self.assertEqual(await self.count(user.lower()), 1)

    @shows("A_21456")
    async def test_a_provider_cannot_have_a_domain_against_the_rules(self):
        def of_length(length):
            return f"{'x' * 60}.{'y' * 60}.".ljust(length - 14, "z") + ".kim.telematik"

        for domains, cause in [
            ([of_length(189), "Praxis-1.a.KIM.telematik"], "is fine"),
            ([of_length(190)], "longer than 189"),
            (["a_b.kim.telematik"], "'_'"),
            (["a.telematik"], "does not end in .kim.telematik"),
        ]:
            file = write_config(scratch(self), host={"domains": domains})
            result = await deferToThread(kimfd, "check-config", file)
            self.assertIn(cause, result.stdout + result.stderr)

    @shows("A_20978")
    async def test_an_address_returns_only_to_its_card_and_is_kept_only_as_a_hash(self):
        await self.start()
        await self.enrol(USER)
        await self.refused(self.register(by=OTHER_CARD), 409)
        await self.done(self.call("DELETE"))
        await self.refused(self.register(by=OTHER_CARD), 409)
        await self.advance(400 * DAY)
        await self.advance(DAY)
        await self.server.restart()
        self.assertFalse(USER.lower().encode() in stored(self.server).lower())
        await self.refused(self.register(by=OTHER_CARD), 409)
        await self.done(self.register())

    @shows("KOM-LE-A_2305")
    async def test_one_card_has_several_mailboxes_with_their_own_passwords(self):
        await self.start()
        await self.enrol(USER)
        await self.done(self.register(SECOND, password=NEW_PASSWORD))
        self.assertEqual(set(self.listed()), {USER, SECOND})
        replies = [await self.log_in(SECOND, each) for each in (PASSWORD, NEW_PASSWORD)]
        self.assertEqual(replies, ["535", "235"])
        await self.post(SECOND)
        self.assertEqual(await self.count(USER), 0)

    @shows("KOM-LE-A_2304", "KOM-LE-A_2168")
    async def test_a_new_user_is_told_about_bcc_and_unlocking(self):
        await self.start()
        await self.register()
        [welcome] = map(parsed, await self.server.fetch(USER))
        self.assertRegex(welcome.get_content(), r"(?s)Verzichten .*\(Bcc\).*Sperre .* aufheben")


class PasswordTests(KIMCase):
    @shows("A_21385", "A_20209")
    async def test_the_initial_password_of_a_voucher_must_be_replaced(self):
        await self.start()
        voucher = await self.json("voucher", "create")
        initial = voucher["initial_password"]
        details = {"referenceID": voucher["reference_id"], "initial": initial}
        await self.refused(self.register(password=initial, **details), 420, "must differ")
        await self.done(self.register(**details))
        self.assertEqual(await self.log_in(USER, initial), "535")

    @shows("KOM-LE-A_2163")
    async def test_weak_passwords_are_refused_at_registration_and_change(self):
        await self.start()
        await self.enrol(USER)
        for weak in ("Kurz-1a", "nurkleinbuchstaben", "Aa1-Aa1-Aa1-Aa1-"):
            await self.refused(self.register(SECOND, password=weak), 420)
            await self.refused(self.call("PUT", "", {"password": weak}), 420)
        policy = (await self.http("GET", "/ServiceInformation/v1.0/serviceinfo")).json
        self.assertIn("12", policy["passwordPolicyDisplay"])

    @shows("KOM-LE-A_2165", "KOM-LE-A_2164")
    async def test_a_password_can_be_changed_and_none_is_stored_or_logged(self):
        await self.start()
        await self.enrol(USER)
        await self.done(self.call("PUT", "", {"password": NEW_PASSWORD}))
        replies = [await self.log_in(USER, each) for each in (PASSWORD, NEW_PASSWORD)]
        self.assertEqual(replies, ["535", "235"])
        kept = stored(self.server) + "".join(self.log).encode()
        self.assertTrue(b"$argon2id$" in kept)
        for password in (INITIAL, PASSWORD, NEW_PASSWORD):
            self.assertFalse(password.encode() in kept or b64(password).encode() in kept)

    @shows("KOM-LE-A_2166")
    async def test_neither_another_user_nor_the_operator_can_change_a_password(self):
        await self.start()
        await self.enrol(USER)
        change = {"password": NEW_PASSWORD}
        await self.refused(self.call("PUT", "", change, by=OTHER_CARD), 401)
        await self.refused(self.call("PUT", "", change, password="geraten"), 401)
        await self.refused(self.register(password=NEW_PASSWORD), 409)
        for arguments, cause in [(("add", USER), "is taken"), (("set", USER, "--password"), "No")]:
            line = ("--config", self.server.file, "account", *arguments)
            self.assertIn(cause, (await deferToThread(kimfd, *line, stdin=NEW_PASSWORD)).stderr)
        self.assertEqual(await self.log_in(USER), "235")

    @shows("KOM-LE-A_2167")
    async def test_three_wrong_passwords_start_a_wait_that_doubles_up_to_a_cap(self):
        await self.start()
        replies = [await self.log_in(ALICE, each) for each in ("1", "2", PASSWORD, "1", "2")]
        self.assertEqual(replies, ["535", "535", "235", "535", "535"])
        for wait in (30, 60, 120, 240, 480, 900, 900):
            self.assertEqual(await self.log_in(ALICE, "wrong"), "535")
            self.clock.advance(wait - 1)
            self.assertEqual(await self.log_in(ALICE), "535")
            self.clock.advance(1)
        self.assertEqual(await self.log_in(ALICE), "235")

    @shows("KOM-LE-A_2168")
    async def test_the_operator_ends_a_lock_out(self):
        await self.start()
        for password in ("1", "2", "3", PASSWORD):
            self.assertEqual(await self.log_in(ALICE, password), "535")
        await command(self.server, "account", "unlock", ALICE)
        self.assertEqual(await self.log_in(ALICE), "235")


class CallerTests(KIMCase):
    @shows("KOM-LE-A_2187")
    async def test_each_call_needs_a_valid_token_the_password_and_the_directory_entry(self):
        await self.start()
        await self.enrol(USER)
        now = self.clock.seconds()
        foreign = Identity.load(identities.card(SandboxPKI(scratch(self)), CARD))
        tokens = [
            make_token(Identity(card(CARD).certificate, foreign.key), now),
            make_token(foreign, now),
            make_token(card(CARD), now - 301),
            make_token(card(CARD), now + 60),
        ]
        body = {"referenceID": await self.voucher(), "username": SECOND, "password": PASSWORD}
        for token in (None, *(f"Bearer {token}" for token in tokens)):
            headers = {"Authorization": token, "iniPassword": INITIAL}
            await self.refused(self.http("POST", "/AccountMgmt/v2.2/account", body, headers), 401)
            await self.refused(self.call("DELETE", Authorization=token), 401)
        for options in ({"password": "wrong"}, {"by": OTHER_CARD}, {"user": ALICE}):
            await self.refused(self.call("DELETE", **options), 401)
        await self.done(self.call("DELETE"))

    @shows("KOM-LE-A_2187", "KOM-LE-A_2139")
    async def test_a_token_counts_for_five_minutes_or_as_configured(self):
        for settings, lifetime in (({}, 300), ({"token_lifetime": "1h"}, 3600)):
            await self.start(accounts=settings)
            await self.register()
            token = self.token()
            for step, status in ((lifetime, 200), (1, 401)):
                self.clock.advance(step)
                await self.done(self.call("GET", Authorization=token), status)

    @shows("A_20772", "A_20063")
    async def test_utf_8_goes_in_and_out(self):
        await self.start()
        await self.enrol(USER)
        text, password = "Grüße, Dr. Şahin, 休", "Überweisung für Łódź 1"
        as_json = {"Content-Type": "application/json; charset=utf-8"}
        await self.done(
            self.call("PUT", "/outofoffice", f'{{"message": "{text}"}}'.encode(), **as_json)
        )
        await self.done(self.call("PUT", "", f'{{"password": "{password}"}}'.encode(), **as_json))
        answer = await self.call("GET", "/outofoffice", password=password.encode())
        self.assertEqual(answer.json["message"], text)
        self.assertEqual(await self.log_in(USER, password), "235")
