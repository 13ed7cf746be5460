"""Shares of an account's quota (A_22418), in the store. An upload holds one while it runs."""

from kimfd.accounts import limits
from kimfd.accounts.records import Account
from kimfd.store.sql import Transaction


def reserve(
    tx: Transaction, share_id: str, account: Account, quota: int, needed: int, wanted: int
) -> int | None:
    """Set the share to what is free, up to `wanted`. None if that is less than `needed`."""
    release(tx, share_id)
    size = min(wanted, quota - limits.used(tx, account))
    if size < needed:
        return None
    sql = "INSERT INTO quota_shares (id, account_id, size, pending) VALUES (?,?,?,1)"
    tx.execute(sql, share_id, account.id, size)
    return size


def confirm(tx: Transaction, share_id: str, size: int) -> None:
    tx.execute("UPDATE quota_shares SET size = ?, pending = 0 WHERE id = ?", size, share_id)


def release(tx: Transaction, share_id: str) -> None:
    tx.execute("DELETE FROM quota_shares WHERE id = ?", share_id)


def pending(tx: Transaction) -> set[str]:
    return {share_id for (share_id,) in tx.all("SELECT id FROM quota_shares WHERE pending = 1")}
