"""The one-time password with which an address moves to another card (A_21377), in the store."""

import hashlib
import secrets

from kimfd.accounts.records import Account
from kimfd.store.sql import Transaction

LIFETIME = 7 * 86400


def issue(tx: Transaction, account: Account, now: int) -> str:
    """It replaces any earlier one."""
    password = secrets.token_hex(24)
    spend(tx, account)
    sql = "INSERT INTO one_time_passwords (account_id, digest, expires_at) VALUES (?,?,?)"
    tx.execute(sql, account.id, _digest(password), now + LIFETIME)
    return password


def expiry(tx: Transaction, account: Account, password: str) -> int | None:
    """None unless this is the account's one-time password."""
    sql = "SELECT expires_at FROM one_time_passwords WHERE account_id = ? AND digest = ?"
    row = tx.one(sql, account.id, _digest(password))
    return row[0] if row else None


def spend(tx: Transaction, account: Account) -> None:
    tx.execute("DELETE FROM one_time_passwords WHERE account_id = ?", account.id)


def _digest(password: str) -> str:
    return hashlib.sha256(password.encode()).hexdigest()
