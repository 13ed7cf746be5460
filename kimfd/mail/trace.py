"""What became of each mail, in the store. A_2135 allows sender, recipient, time and errors."""

import enum
import hashlib
from collections.abc import Sequence

import attrs

from kimfd.mail.dsn.outcome import clipped
from kimfd.store.sql import Row, Transaction, Value, new_id

_COLUMNS = "id, mail_id, message_digest, sender, recipient, kind, detail"
_TIME_DIGITS = 9
_MAX_DETAIL = 300
_ROWS_PER_STATEMENT = 100


class Kind(enum.StrEnum):
    DELIVERED = "delivered"
    QUEUED = "queued"
    REFUSED = "refused"
    DELAYED = "delayed"
    RELAYED = "relayed"
    FAILED = "failed"
    FETCHED = "fetched"
    DELETED = "deleted"
    EXPIRED = "expired"


@attrs.frozen
class Event:
    """What became of a mail for one recipient."""

    at: int
    mail_id: str
    digest: int | None
    sender: str
    recipient: str
    kind: Kind
    detail: str = ""
    id: str = attrs.field(eq=False)
    """Sorts by the time of the event, however late it is written."""

    @id.default
    def _new_id(self) -> str:
        return _time(self.at) + new_id()


def digest(message_id: str | None) -> int | None:
    """Finds a Message-ID again without keeping it. People paste it with or without brackets."""
    if not message_id:
        return None
    hashed = hashlib.sha256(message_id.strip("<>").encode(errors="replace")).digest()
    return int.from_bytes(hashed[:8], signed=True)


def add(tx: Transaction, events: Sequence[Event]) -> None:
    for start in range(0, len(events), _ROWS_PER_STATEMENT):
        chunk = events[start : start + _ROWS_PER_STATEMENT]
        rows = ",".join(["(?,?,?,?,?,?,?)"] * len(chunk))
        values = [value for event in chunk for value in _row(event)]
        tx.execute(f"INSERT INTO trace ({_COLUMNS}) VALUES {rows}", *values)


def find(tx: Transaction, text: str, since: int, before: str | None, limit: int) -> list[Event]:
    """The events of an address or a Message-ID, which look alike; newest first."""
    address = (text.strip("<>") or text).lower()
    rows: set[Row] = set()
    wanted = {"message_digest": digest(text), "sender": address, "recipient": address}
    for column, value in wanted.items():
        if value:
            rows.update(
                tx.all(
                    f"SELECT {_COLUMNS} FROM trace WHERE {column} = ? AND id >= ? AND id < ?"
                    " ORDER BY id DESC LIMIT ?",
                    *(value, _time(since), before or "g", limit),
                )
            )
    return [_event(row) for row in sorted(rows, reverse=True)[:limit]]


def forget(tx: Transaction, before: int, limit: int) -> int:
    oldest = "SELECT id FROM trace WHERE id < ? ORDER BY id LIMIT ?"
    return tx.execute(f"DELETE FROM trace WHERE id IN ({oldest})", _time(before), limit)


def _time(at: int) -> str:
    return f"{max(at, 0):0{_TIME_DIGITS}x}"


def _row(event: Event) -> tuple[Value, ...]:
    return (
        *(event.id, event.mail_id, event.digest),
        *(event.sender.lower(), event.recipient.lower(), event.kind.value),
        event.detail and clipped(event.detail, _MAX_DETAIL),
    )


def _event(row: Row) -> Event:
    event_id, mail_id, found, sender, recipient, kind, detail = row
    at = int(event_id[:_TIME_DIGITS], 16)
    return Event(at, mail_id, found, sender, recipient, Kind(kind), detail, event_id)
