"""Where the directory may differ from the store, in the store."""

from collections.abc import Iterable

from kimfd.accounts.address import Address
from kimfd.store.sql import Transaction


def note(tx: Transaction, address: Address, telematik_id: str, now: int) -> None:
    tx.execute(
        "INSERT INTO directory_intents (address_key, telematik_id, noted_at) VALUES (?,?,?)"
        " ON CONFLICT (address_key, telematik_id) DO UPDATE SET noted_at = excluded.noted_at",
        *(address.key, telematik_id, now),
    )


def of(tx: Transaction, address: Address) -> dict[str, int]:
    """For each Telematik-ID, when it was noted."""
    sql = "SELECT telematik_id, noted_at FROM directory_intents WHERE address_key = ?"
    return dict(tx.all(sql, address.key))


def addresses(tx: Transaction) -> list[Address]:
    return [Address(key) for (key,) in tx.all("SELECT DISTINCT address_key FROM directory_intents")]


def clear(tx: Transaction, address: Address, telematik_ids: Iterable[str]) -> None:
    sql = "DELETE FROM directory_intents WHERE address_key = ? AND telematik_id = ?"
    for telematik_id in telematik_ids:
        tx.execute(sql, address.key, telematik_id)
