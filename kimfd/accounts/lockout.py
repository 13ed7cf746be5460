"""The growing wait after wrong passwords (A_2167).

It is kept by user name whether or not the account exists, so it gives nothing away.
"""

import hashlib
import math

import attrs

from kimfd.accounts.settings import AccountSettings
from kimfd.store.sql import Transaction

FREE_TRIES = 3
MEMORY = 24 * 3600
"""Seconds after which failures are forgotten, counted from the end of the last wait."""


@attrs.frozen(order=True)
class Lockout:
    failures: int = 0
    locked_until: int = 0

    def wait(self, now: float) -> int:
        """The seconds until the next try counts."""
        return max(0, math.ceil(self.locked_until - now)) if self.failures >= FREE_TRIES else 0

    def after_failure(self, now: float, settings: AccountSettings) -> "Lockout":
        failures, wait = self.failures + 1, 0.0
        if failures >= FREE_TRIES:
            steps = min(failures - FREE_TRIES, 64)
            wait = settings.first_lockout * settings.lockout_factor**steps
        return Lockout(failures, math.ceil(now + min(wait, settings.longest_lockout)))


def load(tx: Transaction, name: str) -> Lockout:
    row = tx.one("SELECT failures, locked_until FROM lockouts WHERE name_digest = ?", _key(name))
    return Lockout(*row) if row else Lockout()


def save(tx: Transaction, name: str, lockout: Lockout) -> None:
    tx.execute(
        "INSERT INTO lockouts (name_digest, failures, locked_until) VALUES (?,?,?)"
        " ON CONFLICT (name_digest) DO UPDATE"
        " SET failures = excluded.failures, locked_until = excluded.locked_until",
        *(_key(name), lockout.failures, lockout.locked_until),
    )


def clear(tx: Transaction, name: str) -> None:
    tx.execute("DELETE FROM lockouts WHERE name_digest = ?", _key(name))


def forget_old(tx: Transaction, now: int) -> None:
    tx.execute("DELETE FROM lockouts WHERE locked_until < ?", now - MEMORY)


def _key(name: str) -> str:
    return hashlib.sha256(name.lower().encode()).hexdigest()
