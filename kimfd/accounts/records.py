"""Accounts in the store."""

import attrs

from kimfd.accounts.address import Address
from kimfd.store.sql import Row, Transaction, new_id


class AddressTaken(Exception):
    pass


@attrs.frozen
class Account:
    id: str
    address: Address
    password_hash: str = attrs.field(repr=False)
    telematik_id: str | None
    created_at: int
    deregistered_at: int | None

    @property
    def registered(self) -> bool:
        return self.deregistered_at is None


_SELECT = (
    "SELECT id, address, password_hash, telematik_id, created_at, deregistered_at FROM accounts"
)


def add(
    tx: Transaction, address: Address, password_hash: str, telematik_id: str | None, now: int
) -> Account:
    account = Account(new_id(), address, password_hash, telematik_id, now, None)
    added = tx.execute(
        "INSERT INTO accounts (id, address_key, address, password_hash, telematik_id, created_at)"
        " VALUES (?,?,?,?,?,?) ON CONFLICT (address_key) DO NOTHING",
        *(account.id, address.key, address.text, password_hash, telematik_id, now),
    )
    if not added:
        raise AddressTaken(f"{address} is taken")
    return account


def find(tx: Transaction, address: Address) -> Account | None:
    row = tx.one(f"{_SELECT} WHERE address_key = ?", address.key)
    return _account(row) if row else None


def every(tx: Transaction) -> list[Account]:
    return [_account(row) for row in tx.all(f"{_SELECT} ORDER BY address_key")]


def deregistered_by(tx: Transaction, moment: int) -> list[Account]:
    return [_account(row) for row in tx.all(f"{_SELECT} WHERE deregistered_at <= ?", moment)]


def _account(row: Row) -> Account:
    return Account(row[0], Address(row[1]), *row[2:])
