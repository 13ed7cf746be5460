"""The queue in the store. A recipient stays in it until it is handed over or has failed."""

from collections.abc import Iterable, Sequence

import attrs

from kimfd.accounts.address import Address
from kimfd.mail.dsn import Action, Outcome
from kimfd.mail.envelope import Envelope, Notify, Recipient
from kimfd.mail.headers import Headers
from kimfd.mail.message import Mail
from kimfd.store import blobs, leases
from kimfd.store.blobs import Blob
from kimfd.store.sql import Row, Transaction, Value, new_id


@attrs.frozen
class Entry:
    """A mail with its waiting recipients in one domain."""

    id: str
    domain: str
    due_at: int
    attempts: int
    delay_reported: bool = attrs.field(converter=bool)
    claimed_at: int | None
    mail: Mail
    blob: Blob
    setbacks: tuple[Outcome, ...]


def add(tx: Transaction, mail: Mail, blob: Blob, domain: str) -> None:
    entry_id, envelope = new_id(), mail.envelope
    if tx.execute(
        "INSERT INTO queued_mails (id, blob_id, sender, ret, envid, eight_bit, arrived_at, headers)"
        " VALUES (?,?,?,?,?,?,?,?) ON CONFLICT (id) DO NOTHING",
        *(mail.id, blob.id, str(envelope.sender or ""), envelope.ret, envelope.envid),
        *(int(envelope.eight_bit), mail.arrived_at, mail.headers.raw),
    ):
        blobs.hold(tx, blob.id)
    sql = "INSERT INTO queue (id, mail_id, domain, due_at) VALUES (?,?,?,?)"
    tx.execute(sql, entry_id, mail.id, domain, mail.arrived_at)
    for position, recipient in enumerate(envelope.recipients):
        _add_recipient(tx, entry_id, position, recipient, None)


def select(tx: Transaction, entry_or_mail_id: str | None = None) -> list[str]:
    """The ids of all entries, or of those that the id names."""
    if entry_or_mail_id is None:
        return _ids(tx, "ORDER BY id")
    return _ids(tx, "WHERE id = ? OR mail_id = ? ORDER BY id", entry_or_mail_id, entry_or_mail_id)


def due(tx: Transaction, domain: str, now: int, limit: int, arrived_by: int | None) -> list[str]:
    return _ids(
        tx,
        "WHERE claimed_at IS NULL AND domain = ? AND due_at <= ?"
        " AND (SELECT arrived_at FROM queued_mails WHERE queued_mails.id = mail_id) <= ?"
        " ORDER BY due_at, id LIMIT ?",
        *(domain, now, 2**62 if arrived_by is None else arrived_by, limit),
    )


def due_domains(tx: Transaction, now: int) -> list[str]:
    # This runs every second. DISTINCT would read each entry; this hops from domain to domain.
    waiting = "FROM queue WHERE claimed_at IS NULL"
    sql = (
        f"WITH RECURSIVE domains (name) AS (SELECT min(domain) {waiting} UNION ALL"
        f" SELECT (SELECT min(domain) {waiting} AND domain > name) FROM domains"
        " WHERE name IS NOT NULL)"
        f" SELECT name FROM domains WHERE (SELECT min(due_at) {waiting} AND domain = name) <= ?"
    )
    return [domain for (domain,) in tx.all(sql, now)]


def claim(tx: Transaction, domain: str, process: str, now: int) -> tuple[Entry | None, bool]:
    """The next due entry, held while the process's lease lasts; and whether another is due."""
    sql = f"UPDATE queue SET claimed_at = ?, held_by = ? WHERE id = ? AND {leases.LIVES}"
    found = due(tx, domain, now, 2, None)
    if found and tx.execute(sql, now, process, found[0], process):
        return load(tx, found[0]), len(found) > 1
    return None, False


def holds(tx: Transaction, process: str, entry: Entry) -> bool:
    """Whether the claim that gave `entry` still stands."""
    sql = "SELECT 1 FROM queue WHERE id = ? AND held_by = ? AND attempts = ?"
    return tx.one(sql, entry.id, process, entry.attempts) is not None


def claims(tx: Transaction, process: str) -> list[str]:
    return _ids(tx, "WHERE claimed_at IS NOT NULL AND held_by = ?", process)


def is_served_by_another(tx: Transaction, domain: str, process: str) -> bool:
    """Whether another living process is handing over mail for the domain."""
    condition = f"claimed_at IS NOT NULL AND domain = ? AND held_by <> ? AND NOT {leases.LAPSED}"
    return bool(_ids(tx, f"WHERE {condition} LIMIT 1", domain, process))


def abandoned(tx: Transaction) -> list[str]:
    return _ids(tx, f"WHERE claimed_at IS NOT NULL AND {leases.LAPSED}")


def free(tx: Transaction, entry_ids: Iterable[str]) -> None:
    for entry_id in entry_ids:
        tx.execute("UPDATE queue SET claimed_at = NULL, held_by = NULL WHERE id = ?", entry_id)


def make_due(tx: Transaction, entry_id: str, now: int) -> None:
    tx.execute("UPDATE queue SET due_at = ? WHERE id = ? AND due_at > ?", now, entry_id, now)


def resume(tx: Transaction, now: int) -> None:
    """At a start, nothing waits."""
    tx.execute("UPDATE queue SET due_at = ? WHERE claimed_at IS NULL AND due_at > ?", now, now)


def reschedule(
    tx: Transaction, entry: Entry, setbacks: Sequence[Outcome], due_at: int, delay_reported: bool
) -> None:
    """Count an attempt, and keep only the recipients of `setbacks`."""
    tx.execute("DELETE FROM queue_recipients WHERE queue_id = ?", entry.id)
    for position, setback in enumerate(setbacks):
        _add_recipient(tx, entry.id, position, setback.recipient, setback)
    tx.execute(
        "UPDATE queue SET due_at = ?, attempts = ?, delay_reported = ?, claimed_at = NULL,"
        " held_by = NULL WHERE id = ?",
        *(due_at, entry.attempts + 1, int(delay_reported), entry.id),
    )


def remove(tx: Transaction, entry: Entry) -> None:
    tx.execute("DELETE FROM queue_recipients WHERE queue_id = ?", entry.id)
    tx.execute("DELETE FROM queue WHERE id = ?", entry.id)
    unused = "NOT EXISTS (SELECT 1 FROM queue WHERE mail_id = queued_mails.id)"
    if tx.execute(f"DELETE FROM queued_mails WHERE id = ? AND {unused}", entry.mail.id):
        blobs.release(tx, entry.blob.id)


def load(tx: Transaction, entry_id: str) -> Entry:
    [row] = tx.all(
        "SELECT domain, due_at, attempts, delay_reported, claimed_at, mail_id, sender, ret, envid,"
        f" eight_bit, arrived_at, headers, {blobs.COLUMNS} FROM queue"
        " JOIN queued_mails ON queued_mails.id = mail_id JOIN blobs ON blobs.id = blob_id"
        " WHERE queue.id = ?",
        entry_id,
    )
    domain, due_at, attempts, delay_reported, claimed_at = row[:5]
    mail_id, sender, ret, envid, eight_bit, arrived_at, headers = row[5:12]
    rows = tx.all(
        "SELECT address, notify, orcpt, status, diagnostic, remote_host FROM queue_recipients"
        " WHERE queue_id = ? ORDER BY position",
        entry_id,
    )
    recipients = tuple(map(_recipient, rows))
    setbacks = tuple(Outcome(_recipient(r), Action.DELAYED, *r[3:]) for r in rows if r[3])
    envelope = Envelope(
        Address(sender) if sender else None, recipients, ret, envid, bool(eight_bit)
    )
    mail = Mail(mail_id, envelope, Headers(bytes(headers)), arrived_at)
    blob = Blob(*row[12:])
    return Entry(
        entry_id, domain, due_at, attempts, delay_reported, claimed_at, mail, blob, setbacks
    )


def _ids(tx: Transaction, condition: str, *values: Value) -> list[str]:
    return [entry_id for (entry_id,) in tx.all(f"SELECT id FROM queue {condition}", *values)]


def _recipient(row: Row) -> Recipient:
    address, notify, orcpt = row[:3]
    return Recipient(Address(address), None if notify is None else Notify(notify), orcpt)


def _add_recipient(
    tx: Transaction, entry_id: str, position: int, recipient: Recipient, setback: Outcome | None
) -> None:
    notify = None if recipient.notify is None else recipient.notify.value
    state = (setback.status, setback.diagnostic, setback.remote_host) if setback else (None,) * 3
    tx.execute(
        "INSERT INTO queue_recipients (queue_id, address, position, notify, orcpt, status,"
        " diagnostic, remote_host) VALUES (?,?,?,?,?,?,?,?)",
        *(entry_id, recipient.address.text, position, notify, recipient.orcpt, *state),
    )
