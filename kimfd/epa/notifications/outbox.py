"""The mails that wait to be sent. Each is queued in the transaction that gives cause for it."""

import re

import attrs

from kimfd.store.sql import Transaction, new_id

DAY = 86400
DAILY_LIMIT = 24
"""For one record and one subject, so that a flood of one kind silences no other."""

_ATOM = r"[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]+"
_QUOTED = r'"(?:[ !#-;=?-\[\]-~]|\\[ "\\])+"'
_LABEL = r"[A-Za-z0-9](?:[A-Za-z0-9-]{0,61}[A-Za-z0-9])?"
_ADDRESS = re.compile(rf"({_ATOM}(?:\.{_ATOM})*|{_QUOTED})@(?:{_LABEL}\.)+(?![0-9]+\Z){_LABEL}")

_FINISH = "UPDATE epa_mails SET recipient = NULL, body = NULL, due_at = NULL"


@attrs.frozen
class Mail:
    id: str
    to: str = attrs.field(repr=False)
    subject: str
    text: str = attrs.field(repr=False)
    queued_at: int
    attempts: int


def parse_address(text: str) -> str:
    """An addr-spec (RFC 5322, 3.4.1) with a domain name, as long as SMTP allows.

    It is printable ASCII without angle brackets, so it can stand in a header or a command as it is.
    """
    address = text.strip(" \t\r\n")
    match = _ADDRESS.fullmatch(address) if len(address) <= 254 else None
    if match is None or len(match[1]) > 64:
        raise ValueError('expected a mail address like "name@example.org"')
    return address


def add(
    tx: Transaction,
    kvnr: str,
    to: str,
    subject: str,
    text: str,
    now: int,
    expires_at: int | None = None,
) -> bool:
    """Queue a mail, unless the daily limit is reached. It is not sent after `expires_at`.

    The subject names the kind of mail, and must be a fixed text.
    """
    sql = "SELECT COUNT(*) FROM epa_mails WHERE kvnr = ? AND subject = ? AND queued_at > ?"
    [(count,)] = tx.all(sql, kvnr, subject, now - DAY)
    if count >= DAILY_LIMIT:
        return False
    sql = """INSERT INTO epa_mails
        (id, kvnr, recipient, subject, body, queued_at, due_at, expires_at)
        VALUES (?,?,?,?,?,?,?,?)"""
    tx.execute(sql, new_id(), kvnr, parse_address(to), subject, text, now, now, expires_at)
    return True


def due(tx: Transaction, now: int, limit: int) -> list[Mail]:
    sql = """SELECT id, recipient, subject, body, queued_at, attempts FROM epa_mails
        WHERE due_at <= ? ORDER BY due_at, id LIMIT ?"""
    return [Mail(*row) for row in tx.all(sql, now, limit)]


def claim(tx: Transaction, mail: Mail, now: int, until: int) -> bool:
    """Keep other hosts off a mail. False if one of them was first."""
    sql = "UPDATE epa_mails SET due_at = ? WHERE id = ? AND due_at <= ?"
    return tx.execute(sql, until, mail.id, now) == 1


def postpone(tx: Transaction, mail: Mail, until: int) -> None:
    sql = "UPDATE epa_mails SET due_at = ?, attempts = ? WHERE id = ? AND due_at IS NOT NULL"
    tx.execute(sql, until, mail.attempts + 1, mail.id)


def finish(tx: Transaction, mail: Mail) -> None:
    tx.execute(f"{_FINISH} WHERE id = ?", mail.id)


def give_up(tx: Transaction, now: int, max_age: int) -> int:
    """Drop the waiting mails that are too old or whose link is dead, and count them."""
    sql = f"{_FINISH} WHERE due_at IS NOT NULL AND (queued_at <= ? OR expires_at <= ?)"
    return tx.execute(sql, now - max_age, now)


def sweep(tx: Transaction, now: int) -> None:
    """Delete what no longer counts for the daily limit, and mails whose link is dead."""
    sql = "DELETE FROM epa_mails WHERE queued_at <= ? AND (due_at IS NULL OR expires_at <= ?)"
    tx.execute(sql, now - DAY, now)
