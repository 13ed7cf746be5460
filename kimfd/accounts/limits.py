"""What an account may store, and how much of that it has taken."""

import attrs

from kimfd.accounts.records import Account
from kimfd.store.sql import Transaction

DAYS_TO_LIVE = range(10, 366)
"""What the interfaces allow for dataTimeToLive."""


@attrs.frozen
class Limits:
    days_to_live: int
    max_mail_size: int
    quota: int

    def of(self, account: Account) -> "Limits":
        """These limits, where the account has none of its own."""
        own = {name: getattr(account, name) for name in attrs.fields_dict(Limits)}
        return attrs.evolve(self, **{name: v for name, v in own.items() if v is not None})


def used(tx: Transaction, account: Account) -> int:
    sql = "SELECT coalesce(sum(size), 0) FROM quota_shares WHERE account_id = ?"
    return int(tx.all(sql, account.id)[0][0])
