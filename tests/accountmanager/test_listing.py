"""The store and the directory never stay apart."""

from twisted.internet.threads import deferToThread

from kimfd.accountmanager.listing import Listing
from kimfd.accounts import records
from kimfd.store.errors import StoreError
from kimfd.store.shared.board import MemoryBoard
from tests.support.hosts import ALICE, BOB, DOMAIN, PASSWORD
from tests.support.mails import kim_mail
from tests.support.manager import CARD, OTHER_CARD, USER, ManagerCase
from tests.support.sandboxes import kimfd


class ListingTests(ManagerCase):
    async def mend(self):
        self.directory.mend()
        for _ in range(3):
            await self.server.host.repairs.idle()
            self.clock.advance(120)
        await self.server.host.repairs.idle()
        self.assertEqual(await self.server.query("SELECT * FROM directory_intents"), [])

    async def test_a_registration_whose_reply_is_lost_is_undone(self):
        await self.start()
        voucher = await self.voucher()
        self.directory.fail("POST", after=True)
        self.directory.fail("DELETE")
        await self.refused(self.register(referenceID=voucher), 502)
        self.assertEqual(self.listed(), {USER: "1.5"})
        await self.mend()
        self.assertEqual(self.listed(), {})
        await self.done(self.register(referenceID=voucher))

    async def test_a_move_that_fails_at_any_step_ends_on_the_old_card(self):
        await self.start()
        await self.register()
        otp = await self.otp()
        for method, card in (("DELETE", CARD), ("POST", OTHER_CARD), ("POST", None)):
            for after in (False, True):
                self.directory.fail(method, card, after=after)
                await self.refused(self.call("PUT", "/telematikID", by=OTHER_CARD, OTP=otp), 502)
                await self.mend()
                self.assertEqual((self.listed(), self.listed(OTHER_CARD)), ({USER: "1.5"}, {}))
        await self.done(self.call("PUT", "/telematikID", by=OTHER_CARD, OTP=otp))

    async def test_a_crash_between_the_directory_and_the_store_is_mended_at_the_next_start(self):
        async def never(*_):
            pass

        def crash(*_):
            raise StoreError("as if the power had gone")

        await self.start()
        await self.register()
        otp = await self.otp()
        patches = [self.patch(records, "update", crash), self.patch(Listing, "_repair", never)]
        await self.refused(self.call("PUT", "/telematikID", by=OTHER_CARD, OTP=otp), 500)
        self.assertEqual((self.listed(), self.listed(OTHER_CARD)), ({}, {USER: "1.5"}))
        for patch in patches:
            patch.restore()
        await self.server.restart()
        await self.server.host.repairs.idle()
        self.assertEqual((self.listed(), self.listed(OTHER_CARD)), ({USER: "1.5"}, {}))

    def after_publishing(self, step):
        """Run `step` once, when the directory has changed and the store has not."""
        align = Listing._align

        async def aligned(*arguments):
            patch.restore()
            await align(*arguments)
            await step()

        patch = self.patch(Listing, "_align", aligned)

    def locks(self):
        shared = self.server.host.store.shared
        shared._is_alone, shared._board = False, MemoryBoard(self.clock)
        return shared._board._locks

    async def test_a_change_that_has_lost_its_lock_is_undone(self):
        async def lose():
            locks.clear()

        await self.start()
        locks = self.locks()
        self.after_publishing(lose)
        await self.refused(self.register(), 500)
        await self.mend()
        self.assertEqual(self.listed(), {})
        await self.done(self.register())
        self.assertEqual(await self.server.query("SELECT * FROM directory_intents"), [])

    async def test_a_lock_that_is_lost_during_the_commit_leaves_the_note(self):
        await self.start()
        locks, insert = self.locks(), records.insert
        self.patch(records, "insert", lambda *arguments: locks.clear() or insert(*arguments))
        await self.done(self.register())
        self.assertEqual(len(await self.server.query("SELECT * FROM directory_intents")), 1)
        await self.mend()
        self.assertEqual(self.listed(), {USER: "1.5"})

    async def test_a_one_time_password_that_is_spent_meanwhile_moves_nothing(self):
        await self.start()
        await self.register()
        otp, sql = await self.otp(), "DELETE FROM one_time_passwords"
        self.after_publishing(lambda: self.server.write(lambda tx: tx.execute(sql)))
        await self.refused(self.call("PUT", "/telematikID", by=OTHER_CARD, OTP=otp), 401, "used")
        self.assertEqual((self.listed(), self.listed(OTHER_CARD)), ({USER: "1.5"}, {}))

    async def test_a_late_write_does_not_erase_a_neighbour_for_good(self):
        await self.start()
        await self.register()
        self.directory.fail("PUT", status=504, times=1)
        await self.refused(self.call("PUT", "", {"kimVersion": "1.0"}), 502)
        late = next(call for call in self.directory.calls if call.method == "PUT")
        await self.done(self.register(f"labor@{DOMAIN}"))
        await self.directory.replay(late)
        self.assertEqual(self.listed(), {USER: "1.0"})
        await self.mend()
        self.assertEqual(self.listed(), {USER: "1.5", f"labor@{DOMAIN}": "1.5"})

    async def test_a_move_to_an_entry_that_refuses_us_ends_on_the_old_card(self):
        await self.start()
        await self.register()
        otp = await self.otp()
        self.directory.fail("GET", OTHER_CARD, status=403)
        await self.refused(self.call("PUT", "/telematikID", by=OTHER_CARD, OTP=otp), 502)
        self.assertEqual(self.listed(), {USER: "1.5"})

    async def test_with_the_directory_down_mail_keeps_flowing(self):
        await self.start()
        await self.register()
        await self.directory.down()
        await self.refused(self.call("DELETE"), 502, "the directory")
        await self.refused(self.call("GET", "/OTP"), 500, "the directory")
        await self.refused(self.register(f"x@{DOMAIN}"), 502, "the directory")
        self.assertStarts(await self.server.send(kim_mail(USER, BOB), USER, BOB), "250")
        self.assertStarts(await self.server.send(kim_mail(ALICE, USER), ALICE, USER), "250")

    async def test_an_account_that_an_operator_adds_is_entered(self):
        await self.start()
        command = ("-c", self.server.file, "account", "add", USER, "--telematik-id", CARD)
        await deferToThread(kimfd, *command, stdin=PASSWORD)
        await self.done(self.call("GET"), 200)
        self.assertEqual(self.listed(), {USER: "1.5"})
