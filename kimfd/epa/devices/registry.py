"""The activated devices in the store."""

import hashlib

import attrs

from kimfd.store.sql import Transaction

YEAR = 365 * 86400
MAX_AGE = 2 * YEAR  # A_17947
MAX_IDLE = YEAR  # A_14595


@attrs.frozen
class Device:
    digest: str
    """Of the id. It names the device in forms, and opens nothing."""
    name: str
    created_at: int
    used_at: int
    locked: bool = attrs.field(converter=bool)


def digest(secret: bytes) -> str:
    """Ids and link values have 256 random bits, so a plain hash hides them."""
    return hashlib.sha256(secret).hexdigest()


def of_record(tx: Transaction, kvnr: str, now: int) -> list[Device]:
    sql = """SELECT digest, name, created_at, used_at, locked FROM epa_devices
        WHERE kvnr = ? AND created_at > ? AND used_at > ? ORDER BY created_at, digest"""
    return [Device(*row) for row in tx.all(sql, kvnr, now - MAX_AGE, now - MAX_IDLE)]


def find(tx: Transaction, kvnr: str, digest: str, now: int) -> Device | None:
    return next((device for device in of_record(tx, kvnr, now) if device.digest == digest), None)


def add(tx: Transaction, kvnr: str, device: Device) -> None:
    sql = "INSERT INTO epa_devices (digest, kvnr, name, created_at, used_at) VALUES (?,?,?,?,?)"
    tx.execute(sql, device.digest, kvnr, device.name, device.created_at, device.used_at)


def note_use(tx: Transaction, device: Device, now: int) -> None:
    tx.execute("UPDATE epa_devices SET used_at = ? WHERE digest = ?", now, device.digest)


def set_locked(tx: Transaction, device: Device, locked: bool) -> None:
    tx.execute("UPDATE epa_devices SET locked = ? WHERE digest = ?", int(locked), device.digest)


def rename(tx: Transaction, device: Device, name: str) -> None:
    tx.execute("UPDATE epa_devices SET name = ? WHERE digest = ?", name, device.digest)


def remove(tx: Transaction, device: Device) -> None:
    tx.execute("DELETE FROM epa_devices WHERE digest = ?", device.digest)


def note_assertion(tx: Transaction, kvnr: str, digest: str) -> None:
    sql = "UPDATE epa_devices SET had_assertion = 1 WHERE kvnr = ? AND digest = ?"
    tx.execute(sql, kvnr, digest)


def had_assertion(tx: Transaction, kvnr: str, digest: str) -> bool:
    sql = "SELECT 1 FROM epa_devices WHERE kvnr = ? AND digest = ? AND had_assertion = 1"
    return tx.one(sql, kvnr, digest) is not None


def expired(tx: Transaction, now: int, limit: int) -> list[tuple[str, Device]]:
    """Each with the KVNR of its record."""
    sql = """SELECT kvnr, digest, name, created_at, used_at, locked FROM epa_devices
        WHERE created_at <= ? OR used_at <= ? LIMIT ?"""
    rows = tx.all(sql, now - MAX_AGE, now - MAX_IDLE, limit)
    return [(row[0], Device(*row[1:])) for row in rows]
