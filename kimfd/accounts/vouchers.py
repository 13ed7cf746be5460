"""Vouchers: the reference id and initial password that allow one registration (A_20209).

People type both from a letter, so a reference id compares without regard to letter case.
"""

import hashlib
import hmac
import re
import secrets
import unicodedata

import attrs

from kimfd.accounts import passwords
from kimfd.accounts.address import Address
from kimfd.store.sql import Row, Transaction

MAX_REFERENCE_ID = 256
MEMORY = 90 * 24 * 3600
"""Seconds for which a voucher is kept after it was used, was revoked or has expired."""

# Without 0, O, 1, I and L, which look alike in print. Five groups of four make 99 bits, which no
# search can cover however fast the hash is.
_ALPHABET = "23456789ABCDEFGHJKMNPQRSTUVWXYZ"
_PASSWORD_GROUPS = 5
_FAST_HASH = "$sha256$"


class ReferenceTaken(Exception):
    pass


@attrs.frozen
class Voucher:
    reference_id: str = attrs.field()
    password_hash: str = attrs.field(repr=False)
    """From `new_password`, or from `passwords.make_hash` for a password that someone chose."""
    created_at: int
    telematik_id: str | None = None
    """If set, only this card may redeem it."""
    address: Address | None = None
    """If set, only this address may be registered with it."""
    note: str | None = None
    expires_at: int | None = None
    used_at: int | None = None
    revoked_at: int | None = None

    @reference_id.validator
    def _check(self, _field: object, text: str) -> None:
        parse_reference_id(text)

    def state(self, now: float) -> str:
        if self.used_at is not None:
            return "used"
        if self.revoked_at is not None:
            return "revoked"
        return "expired" if self.expires_at is not None and now > self.expires_at else "unused"

    def usable(self, now: float) -> bool:
        return self.state(now) == "unused"


def parse_reference_id(text: str) -> str:
    """Raises `ValueError`."""
    if not text.strip():
        raise ValueError("the reference id is empty")
    if len(text) > MAX_REFERENCE_ID:
        raise ValueError(f"the reference id is longer than {MAX_REFERENCE_ID} characters")
    if not text.isprintable():
        raise ValueError("the reference id holds an invisible character")
    return text.strip()


def reference_key(reference_id: str) -> str:
    """The form under which a voucher is looked up. It is empty for what no voucher is called."""
    key = unicodedata.normalize("NFC", reference_id.strip().lower())
    return key if key.isprintable() else ""


def new_reference_id() -> str:
    return f"KIM-{_random_groups(3)}"


def new_password() -> tuple[str, str]:
    """An initial password, and the hash to keep in its place (A_2164)."""
    password = _random_groups(_PASSWORD_GROUPS)
    return password, _fast_hash(password, secrets.token_hex(16))


def matches(voucher: Voucher | None, password: str) -> bool:
    """Blocks, and as long for one kind of hash as for the other or for no voucher at all."""
    if not password.isprintable():
        return False
    stored = voucher.password_hash if voucher else passwords.NO_PASSWORD
    if not stored.startswith(_FAST_HASH):
        return passwords.matches(stored, password)
    passwords.matches(passwords.NO_PASSWORD, password)
    return hmac.compare_digest(stored, _fast_hash(password, salt=stored.split("$")[2]))


_COLUMNS = (
    "reference_id, password_hash, created_at, telematik_id, address, note,"
    " expires_at, used_at, revoked_at"
)


def add(tx: Transaction, voucher: Voucher) -> None:
    address = voucher.address.text if voucher.address else None
    added = tx.execute(
        f"INSERT INTO vouchers (reference_key, {_COLUMNS}) VALUES (?,?,?,?,?,?,?,?,?,?)"
        " ON CONFLICT (reference_key) DO NOTHING",
        *(reference_key(voucher.reference_id), voucher.reference_id, voucher.password_hash),
        *(voucher.created_at, voucher.telematik_id, address, voucher.note),
        *(voucher.expires_at, voucher.used_at, voucher.revoked_at),
    )
    if not added:
        raise ReferenceTaken(f"there is a voucher {voucher.reference_id} already")


def find(tx: Transaction, reference_id: str) -> Voucher | None:
    sql = f"SELECT {_COLUMNS} FROM vouchers WHERE reference_key = ?"
    row = tx.one(sql, reference_key(reference_id))
    return _voucher(row) if row else None


def every(tx: Transaction) -> list[Voucher]:
    rows = tx.all(f"SELECT {_COLUMNS} FROM vouchers ORDER BY reference_key")
    return [_voucher(row) for row in rows]


def redeem(tx: Transaction, reference_id: str, now: int) -> bool:
    """Use it up, if it is usable. Of several callers at once, one gets True."""
    return bool(
        tx.execute(
            "UPDATE vouchers SET used_at = ? WHERE reference_key = ? AND used_at IS NULL"
            " AND revoked_at IS NULL AND (expires_at IS NULL OR expires_at >= ?)",
            *(now, reference_key(reference_id), now),
        )
    )


def revoke(tx: Transaction, reference_id: str, now: int) -> bool:
    """Whether there is such a voucher."""
    sql = "UPDATE vouchers SET revoked_at = COALESCE(revoked_at, ?) WHERE reference_key = ?"
    return bool(tx.execute(sql, now, reference_key(reference_id)))


def forget_old(tx: Transaction, now: int) -> None:
    """Vouchers hold personal data, so those that are long spent go."""
    sql = "DELETE FROM vouchers WHERE used_at <= ? OR revoked_at <= ? OR expires_at <= ?"
    tx.execute(sql, *[now - MEMORY] * 3)


def _voucher(row: Row) -> Voucher:
    return Voucher(row[0], row[1], row[2], row[3], Address(row[4]) if row[4] else None, *row[5:])


def _random_groups(count: int) -> str:
    return "-".join("".join(secrets.choice(_ALPHABET) for _ in range(4)) for _ in range(count))


def _fast_hash(password: str, salt: str) -> str:
    # Letter case, dashes and spaces carry none of a generated password's entropy.
    typed = re.sub(r"[\W_]", "", password).upper()
    return f"{_FAST_HASH}{salt}${hashlib.sha256((salt + typed).encode()).hexdigest()}"
