"""Shares of an account's quota (A_22418), in the store. An upload holds one while it runs."""

from collections.abc import Iterable

from kimfd.accounts import limits
from kimfd.accounts.records import Account
from kimfd.store import leases
from kimfd.store.errors import StoreError
from kimfd.store.sql import Transaction


def reserve(
    tx: Transaction,
    share_id: str,
    process: str,
    account: Account,
    quota: int,
    needed: int,
    wanted: int,
) -> int | None:
    """Set the share to what is free, up to `wanted`. None if that is less than `needed`."""
    release(tx, share_id)
    size = min(wanted, quota - limits.used(tx, account))
    if size < needed:
        return None
    sql = "INSERT INTO quota_shares (id, account_id, size, pending, held_by) VALUES (?,?,?,1,?)"
    tx.execute(sql, share_id, account.id, size, process)
    return size


def confirm(tx: Transaction, share_id: str, size: int) -> None:
    sql = "UPDATE quota_shares SET size = ?, pending = 0, held_by = NULL WHERE id = ?"
    if not tx.execute(sql, size, share_id):
        raise StoreError("the upload's share of the quota was freed, as this process seemed dead")


def release(tx: Transaction, share_id: str) -> None:
    tx.execute("DELETE FROM quota_shares WHERE id = ?", share_id)


def unwatched(tx: Transaction, process: str) -> set[str]:
    """The pending shares that no other living process looks after."""
    sql = f"SELECT id FROM quota_shares WHERE pending = 1 AND (held_by = ? OR {leases.LAPSED})"
    return {share_id for (share_id,) in tx.all(sql, process)}


def release_pending(tx: Transaction, share_ids: Iterable[str]) -> None:
    for share_id in share_ids:
        tx.execute("DELETE FROM quota_shares WHERE id = ? AND pending = 1", share_id)
