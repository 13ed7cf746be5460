"""Passwords and the lock-out, as SMTP and POP3 clients meet them."""

import base64

from twisted.internet.defer import Deferred, gatherResults
from twisted.trial.unittest import SynchronousTestCase

from kimfd.accounts import lockout, passwords
from kimfd.accounts.settings import AccountSettings
from kimfd.store.errors import StoreFull
from tests.support.clients import plain
from tests.support.hosts import ALICE, BOB, DOMAIN, PASSWORD, HostCase, Provider, password_hash

NOBODY = f"nobody@{DOMAIN}"


async def attempt(provider, user, password, protocol="smtp"):
    client = await getattr(provider, protocol)()
    reply = await client.say(f"AUTH PLAIN {plain(user, password)}")
    client.close()
    return reply


class LoginTests(HostCase):
    def count_hashes(self):
        calls, matches = [], passwords.matches
        self.patch(passwords, "matches", lambda *a: calls.append(a[0]) or matches(*a))
        return calls

    async def test_the_wait_grows_and_is_shared_by_all_protocols_and_spellings(self):
        provider = await self.provider()
        self.assertStarts(await attempt(provider, ALICE, "1"), "535 5.7.8")
        self.assertStarts(await attempt(provider, ALICE.upper(), "2", "pop3"), "-ERR [AUTH]")
        for wait in (30, 60, 120):
            self.assertIn("wrong user name or password", await attempt(provider, ALICE, "3"))
            self.clock.advance(wait - 1)
            self.assertIn("again in 1 sec", await attempt(provider, ALICE, PASSWORD, "pop3"))
            self.assertStarts(await attempt(provider, ALICE, PASSWORD), "535 5.7.8")
            self.assertStarts(await attempt(provider, BOB, PASSWORD), "235")
            self.clock.advance(1)
        for password, reply in [(PASSWORD, "235"), ("1", "535"), ("2", "535"), (PASSWORD, "235")]:
            self.assertStarts(await attempt(provider, ALICE, password), reply)

    async def test_the_wait_outlasts_a_restart(self):
        provider = await self.provider()
        for _ in range(3):
            await attempt(provider, ALICE, "wrong")
        await provider.restart()
        self.assertIn("again in 30 seconds", await attempt(provider, ALICE, PASSWORD))

    async def test_parallel_guesses_cannot_outrun_the_count(self):
        provider = await self.provider()
        await attempt(provider, ALICE, PASSWORD)
        clients = [await provider.smtp() for _ in range(12)]
        hashes = self.count_hashes()
        for number, client in enumerate(clients):
            guess = PASSWORD if client is clients[-1] else f"guess {number}"
            await client.write(f"AUTH PLAIN {plain(ALICE, guess)}\r\n".encode())
        self.assertEqual({(await client.reply())[:3] for client in clients}, {"535"})
        self.assertEqual(len(hashes), 3)

    async def test_parallel_logins_of_the_owner_all_pass_and_cost_one_hash(self):
        provider = await self.provider()
        hashes = self.count_hashes()
        logins = [Deferred.fromCoroutine(attempt(provider, ALICE, PASSWORD)) for _ in range(8)]
        self.assertEqual({reply[:3] for reply in await gatherResults(logins)}, {"235"})
        self.assertEqual(len(hashes), 1)

    async def test_an_unknown_user_looks_like_a_wrong_password(self):
        provider = await self.provider()
        hashes = self.count_hashes()
        for _ in range(4):
            known = await attempt(provider, ALICE, "wrong")
            self.assertEqual(await attempt(provider, NOBODY, "wrong"), known)
        self.assertEqual(len(hashes), 6)
        self.assertEqual(len({h.rsplit("$", 2)[0] for h in hashes}), 1)
        self.assertStarts(hashes[0], "$argon2id$")

    async def test_a_changed_password_voids_the_remembered_login(self):
        provider = await self.provider()
        await attempt(provider, ALICE, PASSWORD)
        sql, changed = "UPDATE accounts SET password_hash = ?", password_hash("new")
        await provider.write(lambda tx: tx.execute(sql, changed))
        self.assertStarts(await attempt(provider, ALICE, PASSWORD), "535")
        self.assertStarts(await attempt(provider, ALICE, "new"), "235")

    async def test_failures_count_on_a_full_disk(self):
        def full(*_):
            raise StoreFull("no room")

        provider = await self.provider()
        self.patch(lockout, "save", full)
        for _ in range(3):
            await attempt(provider, ALICE, "wrong")
        self.assertIn("again in 30 seconds", await attempt(provider, ALICE, PASSWORD))

    async def test_a_failure_that_was_kept_in_memory_lifts_no_later_lock_out(self):
        def full(*_):
            raise StoreFull("no room")

        one = await self.provider()
        other = Provider(self, one.file)
        patch = self.patch(lockout, "save", full)
        await attempt(one, ALICE, "wrong")
        patch.restore()
        for _ in range(3):
            await attempt(other, ALICE, "wrong")
        await one.host.checker.tidy()
        for provider in (other, one):
            self.assertIn("again in 30 seconds", await attempt(provider, ALICE, PASSWORD))

    async def test_umlauts_however_they_are_encoded(self):
        provider = await self.provider()
        user = f"mueller@{DOMAIN}"
        await provider.add(user, "Gr\xfc\xdfe aus K\xf6ln")
        for typed in ("Gr\xfc\xdfe aus K\xf6ln", "Gru\u0308\xdfe aus Ko\u0308ln"):
            await (await provider.pop3()).log_in(user, typed)
        latin = base64.b64encode(f"\0{user}\0Gr\xfc\xdfe aus K\xf6ln".encode("latin-1"))
        self.assertStarts(await (await provider.smtp()).say(b"AUTH PLAIN " + latin), "235")

    async def test_no_password_reaches_the_log(self):
        provider = await self.provider()
        await attempt(provider, PASSWORD, ALICE)
        await attempt(provider, ALICE, PASSWORD + "!")
        self.assertEqual((len(self.logged("refused")), self.logged(PASSWORD)), (2, []))


class RuleTests(SynchronousTestCase):
    def test_the_wait_has_a_cap(self):
        state = lockout.Lockout(failures=10**6).after_failure(0, AccountSettings())
        self.assertEqual(state.wait(0), 900)

    def test_policy(self):
        for password, cause in [
            ("Kurz-1", "shorter than 12"),
            ("Ab1-" * 65, "longer than 256"),
            ("nurkleinbuchstaben", "three of"),
            ("Aa1Aa1Aa1Aa1Aa1", "different"),
            ("Mit\tTabulator 12", "control"),
            ("Ich bin ALICE 12", "user name"),
        ]:
            self.assertIn(cause, passwords.weakness(password, ALICE, 12))
        for password in (PASSWORD, "vier lange worte reichen"):
            self.assertIsNone(passwords.weakness(password, ALICE, 12))
