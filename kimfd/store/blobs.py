"""The index of blobs: immutable content, stored once and counted by its holders."""

import hashlib

import attrs

from kimfd.store.sql import Transaction, Value, new_id


@attrs.frozen
class Blob:
    id: str
    size: int
    inline: bool = attrs.field(converter=bool)
    """Whether the content is in the index itself and not in a file."""


COLUMNS = "blobs.id, blobs.size, blobs.content IS NOT NULL"
"""Selects the fields of a `Blob`."""


def add(tx: Transaction, blob: Blob, sha256: str, content: bytes | None = None) -> None:
    """Enter a blob. It is garbage unless the same transaction calls `hold`."""
    row: tuple[Value, ...] = (blob.id, blob.size, f"sha256:{sha256}", content)
    tx.execute("INSERT INTO blobs (id, size, digest, holders, content) VALUES (?,?,?,0,?)", *row)


def add_inline(tx: Transaction, content: bytes) -> Blob:
    """Store a small text of our own, such as a report, in one step with the event it tells of."""
    blob = Blob(new_id(), len(content), inline=True)
    add(tx, blob, hashlib.sha256(content).hexdigest(), content)
    return blob


def hold(tx: Transaction, blob_id: str) -> None:
    tx.execute("UPDATE blobs SET holders = holders + 1 WHERE id = ?", blob_id)


def release(tx: Transaction, blob_id: str) -> None:
    tx.execute("UPDATE blobs SET holders = holders - 1 WHERE id = ?", blob_id)


def exists(tx: Transaction, blob_id: str) -> bool:
    return tx.one("SELECT 1 FROM blobs WHERE id = ?", blob_id) is not None


def is_held(tx: Transaction, blob_id: str) -> bool:
    return tx.one("SELECT 1 FROM blobs WHERE id = ? AND holders > 0", blob_id) is not None


def inline_content(tx: Transaction, blob_id: str) -> bytes | None:
    row = tx.one("SELECT content FROM blobs WHERE id = ?", blob_id)
    return bytes(row[0]) if row else None


def garbage(tx: Transaction, limit: int) -> list[Blob]:
    rows = tx.all(f"SELECT {COLUMNS} FROM blobs WHERE holders = 0 LIMIT ?", limit)
    return [Blob(*row) for row in rows]


def forget(tx: Transaction, blobs: list[Blob]) -> None:
    for blob in blobs:
        tx.execute("DELETE FROM blobs WHERE id = ? AND holders = 0", blob.id)
