"""The mailed links in the store: those that activate a device, and those that manage them all.

A link works only while the address that it went to is still the record's.
"""

import secrets

import attrs

from kimfd.epa.devices.registry import digest
from kimfd.store.sql import Transaction

VALUE = r"[A-Za-z0-9_-]{43}"
MANAGEMENT_PATH = "/geraete"

_LIVE = "JOIN epa_records USING (kvnr) WHERE mailed_to = notification_address AND expires_at > ?"
_ACTIVATIONS = f"""SELECT kvnr, device_digest, name, started_at, expires_at
    FROM epa_activations {_LIVE}"""
_PERMITS = f"SELECT kvnr, expires_at FROM epa_device_links {_LIVE}"


@attrs.frozen
class Activation:
    kvnr: str
    device_digest: str
    name: str
    started_at: int
    expires_at: int


@attrs.frozen
class Permit:
    """Lets its holder manage the devices of a record."""

    kvnr: str
    expires_at: int


def new_value() -> str:
    return secrets.token_urlsafe(32)  # A_14515: at least 120 bits


def address_of(tx: Transaction, kvnr: str) -> str | None:
    row = tx.one("SELECT notification_address FROM epa_records WHERE kvnr = ?", kvnr)
    return row[0] if row else None


def add_activation(tx: Transaction, value: str, mailed_to: str, activation: Activation) -> None:
    sql = """INSERT INTO epa_activations
        (link_digest, mailed_to, kvnr, device_digest, name, started_at, expires_at)
        VALUES (?,?,?,?,?,?,?)"""
    tx.execute(sql, digest(value.encode()), mailed_to, *attrs.astuple(activation))


def activation(tx: Transaction, value: str, now: int) -> Activation | None:
    row = tx.one(f"{_ACTIVATIONS} AND link_digest = ?", now, digest(value.encode()))
    return Activation(*row) if row else None


def activations(tx: Transaction, kvnr: str, now: int) -> list[Activation]:
    rows = tx.all(f"{_ACTIVATIONS} AND kvnr = ? ORDER BY started_at", now, kvnr)
    return [Activation(*row) for row in rows]


def take_activation(tx: Transaction, value: str, now: int) -> Activation | None:
    """A_14523: the link and its data go when the process ends."""
    found = activation(tx, value, now)
    sql = "DELETE FROM epa_activations WHERE link_digest = ?"
    return found if found and tx.execute(sql, digest(value.encode())) else None


def add_permit(tx: Transaction, value: str, mailed_to: str, permit: Permit) -> None:
    sql = "INSERT INTO epa_device_links (link_digest, mailed_to, kvnr, expires_at) VALUES (?,?,?,?)"
    tx.execute(sql, digest(value.encode()), mailed_to, permit.kvnr, permit.expires_at)


def permit(tx: Transaction, value: str, now: int) -> Permit | None:
    row = tx.one(f"{_PERMITS} AND link_digest = ?", now, digest(value.encode()))
    return Permit(*row) if row else None


def has_permit(tx: Transaction, kvnr: str, at: int) -> bool:
    return tx.one(f"{_PERMITS} AND kvnr = ?", at, kvnr) is not None


def end_permits(tx: Transaction, kvnr: str) -> None:
    tx.execute("DELETE FROM epa_device_links WHERE kvnr = ?", kvnr)


def sweep(tx: Transaction, now: int) -> None:
    tx.execute("DELETE FROM epa_activations WHERE expires_at <= ?", now)  # A_14522
    tx.execute("DELETE FROM epa_device_links WHERE expires_at <= ?", now)
