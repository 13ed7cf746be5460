"""An account's out-of-office notice (A_2223, A_2224), in the store."""

import attrs

from kimfd.accounts.address import Address
from kimfd.accounts.records import Account
from kimfd.store.sql import Transaction


@attrs.frozen
class Absence:
    active: bool = attrs.field(default=False, converter=bool)
    starts_at: int | None = None
    ends_at: int | None = None
    message: str | None = None

    def applies(self, now: int) -> bool:
        begun = self.starts_at is None or self.starts_at <= now
        return self.active and begun and (self.ends_at is None or now <= self.ends_at)


def load(tx: Transaction, account: Account) -> Absence:
    sql = "SELECT active, starts_at, ends_at, message FROM absences WHERE account_id = ?"
    row = tx.one(sql, account.id)
    return Absence(*row) if row else Absence()


def save(tx: Transaction, account: Account, absence: Absence) -> None:
    # RFC 5230, 4.2: another notice may go to those who have had the old one.
    if attrs.evolve(load(tx, account), active=absence.active) != absence:
        tx.execute("DELETE FROM absence_replies WHERE account_id = ?", account.id)
    tx.execute("DELETE FROM absences WHERE account_id = ?", account.id)
    tx.execute(
        "INSERT INTO absences (account_id, active, starts_at, ends_at, message) VALUES (?,?,?,?,?)",
        *(account.id, int(absence.active), absence.starts_at, absence.ends_at, absence.message),
    )


def claim_reply(tx: Transaction, account: Account, to: Address, now: int, interval: int) -> bool:
    """Whether `to` is due a reply; if so, it counts as sent."""
    return bool(
        tx.execute(
            "INSERT INTO absence_replies (account_id, address_key, replied_at) VALUES (?,?,?)"
            " ON CONFLICT (account_id, address_key) DO UPDATE SET replied_at = excluded.replied_at"
            " WHERE absence_replies.replied_at <= ?",
            *(account.id, to.key, now, now - interval),
        )
    )


def forget_replies(tx: Transaction, before: int) -> None:
    tx.execute("DELETE FROM absence_replies WHERE replied_at <= ?", before)
