"""Attachments in the store."""

import hashlib
from collections.abc import Iterable

import attrs

from kimfd.accounts.address import Address
from kimfd.accounts.records import Account
from kimfd.kas import quota
from kimfd.store import blobs
from kimfd.store.blobs import Blob
from kimfd.store.sql import Transaction


@attrs.frozen
class Attachment:
    key: str
    account_id: str | None
    blob: Blob


_SELECT = (
    f"SELECT link_digest, account_id, {blobs.COLUMNS} FROM attachments"
    " JOIN blobs ON blobs.id = blob_id"
)


def add(
    tx: Transaction,
    link_id: str,
    blob: Blob,
    uploader: Account,
    recipients: Iterable[Address],
    expires_at: int,
) -> None:
    key = _key(link_id)
    sql = "INSERT INTO attachments (link_digest, blob_id, account_id, expires_at) VALUES (?,?,?,?)"
    tx.execute(sql, key, blob.id, uploader.id, expires_at)
    for reader in {uploader.address, *recipients}:
        sql = "INSERT INTO attachment_readers (link_digest, address_key) VALUES (?,?)"
        tx.execute(sql, key, reader.key)
    blobs.hold(tx, blob.id)
    quota.confirm(tx, blob.id, blob.size)


def find(tx: Transaction, link_id: str, now: int) -> Attachment | None:
    row = tx.one(f"{_SELECT} WHERE link_digest = ? AND expires_at > ?", _key(link_id), now)
    return Attachment(row[0], row[1], Blob(*row[2:])) if row else None


def may_read(tx: Transaction, attachment: Attachment, address: Address) -> bool:
    sql = "SELECT 1 FROM attachment_readers WHERE link_digest = ? AND address_key = ?"
    return tx.one(sql, attachment.key, address.key) is not None


def count_readers(tx: Transaction, account: Account) -> int:
    sql = "SELECT count(*) FROM attachments JOIN attachment_readers USING (link_digest)"
    [(count,)] = tx.all(f"{sql} WHERE account_id = ?", account.id)
    return int(count)


def expired(tx: Transaction, now: int, limit: int) -> list[Attachment]:
    rows = tx.all(f"{_SELECT} WHERE expires_at <= ? LIMIT ?", now, limit)
    return [Attachment(key, account_id, Blob(*blob)) for key, account_id, *blob in rows]


def delete(tx: Transaction, attachment: Attachment) -> None:
    if tx.execute("DELETE FROM attachments WHERE link_digest = ?", attachment.key):
        blobs.release(tx, attachment.blob.id)
        quota.release(tx, attachment.blob.id)


def _key(link_id: str) -> str:
    return hashlib.sha256(link_id.lower().encode()).hexdigest()
