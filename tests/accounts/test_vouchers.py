from twisted.trial.unittest import SynchronousTestCase

from kimfd.accounts import passwords, vouchers
from kimfd.accounts.address import Address
from kimfd.accounts.vouchers import MEMORY, ReferenceTaken, Voucher
from kimfd.store.schema import migrate
from tests.support import postgres
from tests.support.hosts import ALICE, PASSWORD, password_hash, scratch


class StoreTests(SynchronousTestCase):
    def setUp(self):
        store = postgres.engine(scratch(self)).connect()
        self.addCleanup(store.close)
        migrate(store)
        self.tx = self.enterContext(store.writing())

    def add(self, name, **fields):
        voucher = Voucher(name, "hash", 1, **fields)
        vouchers.add(self.tx, voucher)
        return voucher

    def test_it_is_found_however_it_is_typed(self):
        added = self.add("Süd-1", telematik_id="1-2", address=Address(ALICE), note="n", used_at=7)
        for typed in ("Süd-1", " SÜD-1 ", "su\N{COMBINING DIAERESIS}d-1"):
            self.assertEqual(vouchers.find(self.tx, typed), added)
        for typed in ("Süd", "", "%", "Süd-1\0", "\ud800"):
            self.assertIsNone(vouchers.find(self.tx, typed))
        self.assertRaises(ReferenceTaken, self.add, "süd-1")

    def test_a_reference_id_can_be_typed(self):
        self.assertEqual(self.add("x" * 256), vouchers.every(self.tx)[0])
        for name in ("", " ", "x" * 257, "a\nb"):
            self.assertRaises(ValueError, self.add, name)

    def test_redeem_agrees_with_usable_and_works_once(self):
        for name, fields, usable in [
            ("fresh", {}, True),
            ("last second", {"expires_at": 10}, True),
            ("expired", {"expires_at": 9}, False),
            ("used", {"used_at": 0}, False),
            ("revoked", {"revoked_at": 0}, False),
        ]:
            self.assertEqual(self.add(name, **fields).usable(10), usable)
            self.assertEqual(vouchers.redeem(self.tx, name, 10), usable)
            self.assertFalse(vouchers.redeem(self.tx, name, 10))
        self.assertFalse(vouchers.redeem(self.tx, "unknown", 10))

    def test_spent_vouchers_are_forgotten(self):
        unused = self.add("unused")
        for field in ("used_at", "revoked_at", "expires_at"):
            self.add(field, **{field: 100})
        vouchers.forget_old(self.tx, 99 + MEMORY)
        self.assertEqual(len(vouchers.every(self.tx)), 4)
        vouchers.forget_old(self.tx, 100 + MEMORY)
        self.assertEqual(vouchers.every(self.tx), [unused])


class PasswordTests(SynchronousTestCase):
    def test_a_generated_password_forgives_case_and_spacing_only(self):
        password, hashed = vouchers.new_password()
        self.assertRegex(password, r"^([2-9A-HJKMNP-Z]{4}-){4}[2-9A-HJKMNP-Z]{4}$")
        voucher = Voucher("a", hashed, 1)
        for typed in (password, password.lower().replace("-", " ")):
            self.assertTrue(vouchers.matches(voucher, typed))
        for typed in ("", password[:-1], hashed, vouchers.new_password()[0], "\ud800"):
            self.assertFalse(vouchers.matches(voucher, typed))
        self.assertNotIn(hashed, repr(voucher))

    def test_a_chosen_password_must_be_exact(self):
        voucher = Voucher("a", password_hash(PASSWORD), 1)
        self.assertTrue(vouchers.matches(voucher, PASSWORD))
        for typed in (PASSWORD.upper(), "\ud800"):
            self.assertFalse(vouchers.matches(voucher, typed))

    def test_the_work_done_does_not_tell_whether_a_voucher_exists(self):
        slow_checks = []
        self.patch(passwords, "matches", lambda *arguments: slow_checks.append(arguments))
        for hashed in (None, vouchers.new_password()[1], password_hash(PASSWORD)):
            self.assertFalse(vouchers.matches(hashed and Voucher("a", hashed, 1), "wrong"))
        self.assertEqual(len(slow_checks), 3)
