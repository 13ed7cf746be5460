"""What the index says about its files, and whether it agrees with itself. Portable SQL."""

from collections.abc import Iterable, Iterator

import attrs

from kimfd.store import blobs, pairing, schema
from kimfd.store.backup.content import Damage, Fingerprint
from kimfd.store.errors import StoreError
from kimfd.store.sql import Connection, Transaction

HOLDERS = ("mailbox", "queued_mails", "attachments")
"""The tables in which each row holds the blob `blob_id`."""

_HOLDS = " UNION ALL ".join(f"SELECT blob_id FROM {table}" for table in HOLDERS)
_PAGE = 1000

_RULES = {
    "blob {} is in use but not in the index": (
        f"SELECT DISTINCT blob_id FROM ({_HOLDS}) holds"
        " WHERE NOT EXISTS (SELECT 1 FROM blobs WHERE id = blob_id)"
    ),
    "blob {} counts {} holders but has {}": (
        "SELECT id, holders, coalesce(found, 0) FROM blobs LEFT JOIN"
        f" (SELECT blob_id, count(*) AS found FROM ({_HOLDS}) holds GROUP BY blob_id) counts"
        " ON blob_id = id WHERE holders <> coalesce(found, 0)"
    ),
    "queued mail {} has no queue entry": (
        "SELECT id FROM queued_mails"
        " WHERE NOT EXISTS (SELECT 1 FROM queue WHERE mail_id = queued_mails.id)"
    ),
    "queue entry {} has no recipient": (
        "SELECT id FROM queue"
        " WHERE NOT EXISTS (SELECT 1 FROM queue_recipients WHERE queue_id = queue.id)"
    ),
    "attachment {} of {} bytes is not charged in that size to the quota of its account": (
        "SELECT blob_id, blobs.size FROM attachments JOIN blobs ON blobs.id = blob_id"
        " WHERE account_id IS NOT NULL AND NOT EXISTS (SELECT 1 FROM quota_shares share"
        " WHERE share.id = blob_id AND share.account_id = attachments.account_id"
        " AND share.size = blobs.size AND pending = 0)"
    ),
    "the quota of {} is charged {} bytes for {}, which is no attachment of that account": (
        "SELECT address, size, share.id FROM quota_shares share"
        " JOIN accounts ON accounts.id = share.account_id LEFT JOIN attachments"
        " ON blob_id = share.id AND attachments.account_id = share.account_id"
        " WHERE pending = 0 AND blob_id IS NULL"
    ),
}


@attrs.frozen
class Entry:
    id: str
    expected: Fingerprint
    content: bytes | None
    """None for a file."""


def store_format(connection: Connection) -> int:
    """Refuses a newer one."""
    with connection.reading() as tx:
        return max(schema.versions(tx), default=0)


def check_format(what: str, found: int, known: int) -> None:
    if found > known:
        raise StoreError(
            f"the {what} has format {found} and this kimfd knows formats up to {known}; "
            "install the newer kimfd that wrote it"
        )


def contradictions(tx: Transaction) -> list[str]:
    return [text.format(*row) for text, sql in _RULES.items() for row in tx.all(sql)]


def totals(connection: Connection) -> tuple[int, int]:
    """The number and the bytes of the files in use."""
    sql = "SELECT count(*), coalesce(sum(size), 0) FROM blobs WHERE holders > 0 AND content IS NULL"
    with connection.reading() as tx:
        [(count, size)] = tx.all(sql)
    return int(count), int(size)


def entries(connection: Connection, only: str = "1 = 1") -> Iterator[Entry]:
    """The blobs in use, up to the newest of now. No transaction is open while the caller works."""
    sql = (
        "SELECT id, size, digest, content FROM blobs"
        f" WHERE id > ? AND id <= ? AND holders > 0 AND {only} ORDER BY id LIMIT ?"
    )
    with connection.reading() as tx:
        [(last,)] = tx.all("SELECT max(id) FROM blobs")
    after = ""
    while True:
        with connection.reading() as tx:
            rows = tx.all(sql, after, last, _PAGE)
        for after, size, digest, content in rows:
            if not after.isalnum():  # it becomes part of a path
                raise Damage(f"the index is corrupt: {after!r} is no id of a blob")
            yield Entry(after, Fingerprint(size, digest), content)
        if len(rows) < _PAGE:
            return


def files(connection: Connection) -> Iterator[Entry]:
    """Queued mail comes first, as it is the first to go."""
    queued = "id IN (SELECT blob_id FROM queued_mails)"
    yield from entries(connection, f"content IS NULL AND {queued}")
    yield from entries(connection, f"content IS NULL AND NOT {queued}")


def is_held(connection: Connection, blob_id: str) -> bool:
    with connection.reading() as tx:
        return blobs.is_held(tx, blob_id)


def drop_transient(tx: Transaction) -> None:
    """Forget garbage, the quota that running uploads have reserved, and the store's id."""
    pairing.forget(tx)
    tx.execute(f"DELETE FROM blobs WHERE holders = 0 AND id NOT IN ({_HOLDS})")
    tx.execute("DELETE FROM quota_shares WHERE pending = 1")


def attachments(tx: Transaction) -> list[str]:
    return [blob_id for (blob_id,) in tx.all("SELECT blob_id FROM attachments")]


def drop(tx: Transaction, blob_ids: Iterable[str]) -> None:
    """Forget blobs, and every row that depends on them."""
    tx.execute("CREATE TEMPORARY TABLE dropped (id TEXT PRIMARY KEY)")
    for blob_id in set(blob_ids):
        tx.execute("INSERT INTO dropped (id) VALUES (?)", blob_id)
    dropped = "SELECT id FROM dropped"
    mails = f"SELECT id FROM queued_mails WHERE blob_id IN ({dropped})"
    queue = f"SELECT id FROM queue WHERE mail_id IN ({mails})"
    tx.execute(f"DELETE FROM queue_recipients WHERE queue_id IN ({queue})")
    tx.execute(f"DELETE FROM queue WHERE mail_id IN ({mails})")
    for table in HOLDERS:
        tx.execute(f"DELETE FROM {table} WHERE blob_id IN ({dropped})")
    for table in ("quota_shares", "blobs"):
        tx.execute(f"DELETE FROM {table} WHERE id IN ({dropped})")
    tx.execute("DROP TABLE dropped")
