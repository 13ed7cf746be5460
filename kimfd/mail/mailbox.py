"""Mail that waits to be fetched, in the store."""

from collections.abc import Iterable

import attrs

from kimfd.accounts.address import Address
from kimfd.accounts.records import Account
from kimfd.mail import trace
from kimfd.mail.trace import Event, Kind
from kimfd.store import blobs
from kimfd.store.blobs import Blob
from kimfd.store.sql import Transaction, new_id


@attrs.frozen
class Entry:
    id: str
    sender: str
    digest: int | None
    blob: Blob

    @property
    def return_path(self) -> bytes:
        """Only final delivery adds it (RFC 5321, 4.4), so it is not part of the shared blob."""
        return f"Return-Path: <{self.sender}>\r\n".encode("ascii")

    @property
    def size(self) -> int:
        return len(self.return_path) + self.blob.size


def put(
    tx: Transaction,
    owner: Account,
    blob: Blob,
    sender: Address | None,
    now: int,
    expires_at: int,
    digest: int | None = None,
) -> None:
    tx.execute(
        "INSERT INTO mailbox (id, account_id, blob_id, sender, received_at, expires_at,"
        " message_digest) VALUES (?,?,?,?,?,?,?)",
        *(new_id(), owner.id, blob.id, str(sender or ""), now, expires_at, digest),
    )
    blobs.hold(tx, blob.id)


def entries(tx: Transaction, owner: Account, now: int) -> list[Entry]:
    """Oldest first."""
    rows = tx.all(
        f"SELECT mailbox.id, sender, message_digest, {blobs.COLUMNS}"
        " FROM mailbox JOIN blobs ON blobs.id = blob_id"
        " WHERE account_id = ? AND expires_at > ? ORDER BY mailbox.id",
        *(owner.id, now),
    )
    return [Entry(row[0], row[1], row[2], Blob(*row[3:])) for row in rows]


def expired(tx: Transaction, now: int, limit: int) -> list[str]:
    rows = tx.all("SELECT id FROM mailbox WHERE expires_at <= ? LIMIT ?", now, limit)
    return [entry_id for (entry_id,) in rows]


def oldest(tx: Transaction, owner: Account, limit: int) -> list[str]:
    rows = tx.all(
        "SELECT id FROM mailbox WHERE account_id = ? ORDER BY id LIMIT ?", owner.id, limit
    )
    return [entry_id for (entry_id,) in rows]


def delete(tx: Transaction, entry_ids: Iterable[str], why: Kind, now: int) -> int:
    """How many there were. One that another session has deleted first is passed over."""
    sql = (
        "DELETE FROM mailbox WHERE id = ? RETURNING blob_id, message_digest, sender,"
        " (SELECT address_key FROM accounts WHERE accounts.id = account_id)"
    )
    events = []
    for entry_id in entry_ids:
        if row := tx.one(sql, entry_id):
            blob_id, digest, sender, owner = row
            blobs.release(tx, blob_id)
            events.append(Event(now, blob_id, digest, sender or "<>", owner, why))
    trace.add(tx, events)
    return len(events)
