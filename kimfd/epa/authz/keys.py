"""Key chains in the store: per record, one key for each actor.

A key past its last day is never found, whether or not it has been removed yet.
"""

import enum
from datetime import date, datetime

import attrs

from kimfd.dates import GERMANY
from kimfd.store.sql import Row, Transaction

_GRANT = "actor_id, valid_to, display_name, type, algorithm"


class AuthorizationType(enum.StrEnum):
    DOCUMENT = "DOCUMENT_AUTHORIZATION"
    RECOVERY = "RECOVERY_AUTHORIZATION"
    ACCOUNT = "ACCOUNT_AUTHORIZATION"


@attrs.frozen(repr=False)
class Key:
    """An AuthorizationKey. Listings leave out the key material."""

    actor_id: str
    valid_to: date
    display_name: str | None
    type: AuthorizationType
    algorithm: str
    associated_data: str = ""
    ciphertext: bytes = b""


def day(now: float) -> date:
    """A key lasts through its last day, until midnight in Germany."""
    return datetime.fromtimestamp(now, GERMANY).date()


def find(tx: Transaction, kvnr: str, actor_id: str, today: date) -> Key | None:
    row = tx.one(
        f"SELECT {_GRANT}, associated_data, ciphertext FROM epa_keys"
        " WHERE kvnr = ? AND actor_id = ? AND valid_to >= ?",
        kvnr,
        actor_id,
        today.isoformat(),
    )
    return None if row is None else _key(row)


def chain(tx: Transaction, kvnr: str, today: date) -> dict[str, Key]:
    """A listing of the record's keys, by actor."""
    rows = tx.all(
        f"SELECT {_GRANT} FROM epa_keys WHERE kvnr = ? AND valid_to >= ? ORDER BY actor_id",
        kvnr,
        today.isoformat(),
    )
    return {key.actor_id: key for key in map(_key, rows)}


def held_by(tx: Transaction, actor_id: str, today: date) -> dict[str, date]:
    """The records that have a key for this institution, each with the key's last day."""
    rows = tx.all(
        "SELECT kvnr, valid_to FROM epa_keys"
        " WHERE actor_id = ? AND actor_id <> kvnr AND valid_to >= ? ORDER BY kvnr",
        actor_id,
        today.isoformat(),
    )
    return {kvnr: date.fromisoformat(valid_to) for kvnr, valid_to in rows}


def expired(tx: Transaction, today: date, limit: int, kvnr: str | None) -> list[tuple[str, Key]]:
    """A listing of keys past their last day, in one record or in all, each with its KVNR."""
    sql = f"SELECT kvnr, {_GRANT} FROM epa_keys WHERE valid_to < ?"
    if kvnr is None:
        rows = tx.all(f"{sql} LIMIT ?", today.isoformat(), limit)
    else:
        rows = tx.all(f"{sql} AND kvnr = ? LIMIT ?", today.isoformat(), kvnr, limit)
    return [(row[0], _key(row[1:])) for row in rows]


def put(tx: Transaction, kvnr: str, key: Key) -> None:
    """Store the key, in place of any that its actor had."""
    remove(tx, kvnr, key.actor_id)
    tx.execute(
        f"INSERT INTO epa_keys (kvnr, {_GRANT}, associated_data, ciphertext)"
        " VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        kvnr,
        key.actor_id,
        key.valid_to.isoformat(),
        key.display_name,
        key.type.value,
        key.algorithm,
        key.associated_data,
        key.ciphertext,
    )


def remove(tx: Transaction, kvnr: str, actor_id: str) -> None:
    tx.execute("DELETE FROM epa_keys WHERE kvnr = ? AND actor_id = ?", kvnr, actor_id)


def _key(row: Row) -> Key:
    actor_id, valid_to, display_name, kind, *rest = row
    return Key(actor_id, date.fromisoformat(valid_to), display_name, AuthorizationType(kind), *rest)
