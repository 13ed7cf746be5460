"""The end of an account. Its address never goes to anyone else (A_20978)."""

from kimfd.accounts.address import Address
from kimfd.accounts.records import Account
from kimfd.store import keys
from kimfd.store.sql import Transaction


def retire(tx: Transaction, account: Account) -> None:
    """Delete an account whose mailbox is empty, and keep only keyed hashes of it."""
    tx.execute(
        "INSERT INTO retired_addresses (address_digest, owner_digest) VALUES (?,?)"
        " ON CONFLICT (address_digest) DO UPDATE SET owner_digest = excluded.owner_digest",
        *_digests(tx, account.address, account.telematik_id),
    )
    tx.execute("DELETE FROM accounts WHERE id = ?", account.id)


def belonged_to_another(tx: Transaction, address: Address, telematik_id: str | None) -> bool:
    name, owner = _digests(tx, address, telematik_id)
    row = tx.one("SELECT owner_digest FROM retired_addresses WHERE address_digest = ?", name)
    return row is not None and (owner is None or row[0] != owner)


def _digests(tx: Transaction, address: Address, telematik_id: str | None) -> tuple[str, str | None]:
    owner = telematik_id and keys.digest(tx, "retired", f"{address.key} {telematik_id}")
    return keys.digest(tx, "retired", address.key), owner
