"""Accounts in the store."""

import attrs

from kimfd.accounts.address import Address
from kimfd.store.sql import Row, Transaction, Value, new_id


class AddressTaken(Exception):
    pass


@attrs.frozen
class Account:
    id: str
    address: Address
    password_hash: str = attrs.field(repr=False)
    telematik_id: str | None
    created_at: int
    deregistered_at: int | None = None
    kim_version: str = "1.5"
    unlisted: bool = attrs.field(default=False, converter=bool)
    """The user wants no directory entry for the address."""
    # None takes the configuration's; see `limits`.
    days_to_live: int | None = None
    max_mail_size: int | None = None
    quota: int | None = None

    @property
    def registered(self) -> bool:
        return self.deregistered_at is None


_COLUMNS = list(attrs.fields_dict(Account))
_SELECT = f"SELECT {', '.join(_COLUMNS)} FROM accounts"


def add(
    tx: Transaction, address: Address, password_hash: str, telematik_id: str | None, now: int
) -> Account:
    account = Account(new_id(), address, password_hash, telematik_id, now)
    insert(tx, account)
    return account


def insert(tx: Transaction, account: Account) -> None:
    added = tx.execute(
        f"INSERT INTO accounts (address_key, {', '.join(_COLUMNS)})"
        f" VALUES (?{',?' * len(_COLUMNS)})"
        " ON CONFLICT (address_key) DO NOTHING",
        *(account.address.key, *_row(account).values()),
    )
    if not added:
        raise AddressTaken(f"{account.address} is taken")


def update(tx: Transaction, old: Account, new: Account) -> bool:
    """Write only what differs, so that a change by someone else stays. False if it is gone."""
    before = _row(old)
    changes = {name: v for name, v in _row(new).items() if v != before[name] or name == "id"}
    sql = f"UPDATE accounts SET {', '.join(f'{name} = ?' for name in changes)} WHERE id = ?"
    return bool(tx.execute(sql, *changes.values(), old.id))


def find(tx: Transaction, address: Address) -> Account | None:
    row = tx.one(f"{_SELECT} WHERE address_key = ?", address.key)
    return _account(row) if row else None


def every(tx: Transaction) -> list[Account]:
    return [_account(row) for row in tx.all(f"{_SELECT} ORDER BY address_key")]


def of_card(tx: Transaction, telematik_id: str) -> list[Account]:
    return [_account(row) for row in tx.all(f"{_SELECT} WHERE telematik_id = ?", telematik_id)]


def deregistered_by(tx: Transaction, moment: int) -> list[Account]:
    return [_account(row) for row in tx.all(f"{_SELECT} WHERE deregistered_at <= ?", moment)]


def _account(row: Row) -> Account:
    return Account(row[0], Address(row[1]), *row[2:])


def _row(account: Account) -> dict[str, Value]:
    fields = attrs.asdict(account, recurse=False)
    return {**fields, "address": account.address.text, "unlisted": int(account.unlisted)}
