"""Challenges that work once, for one minute (A_14350).

Anyone may ask for one, so handing it out stores nothing: it carries its own expiry and a MAC.
Only a challenge with which a valid card has logged in is remembered.
"""

import hmac
import secrets

import attrs

from kimfd.store import keys
from kimfd.store.sql import Transaction

LIFETIME = 60

# A login that came in time may wait for OCSP, and must still find its challenge spent afterwards.
_REMEMBERED_AFTER_EXPIRY = 3600


@attrs.frozen
class Challenges:
    _key: bytes = attrs.field(repr=False)

    @classmethod
    def load(cls, tx: Transaction) -> "Challenges":
        """Needs a writing transaction. All hosts with one store accept each other's challenges."""
        return cls(bytes.fromhex(keys.digest(tx, "epa login", "challenges")))

    def new(self, now: int) -> str:
        return self._sealed(f"{now + LIFETIME}-{secrets.token_hex(16)}")

    def spend(self, tx: Transaction, challenge: str, now: int) -> bool:
        """Whether the challenge is ours, in its time and unused. Afterwards it is used."""
        content = challenge.rpartition("-")[0]
        if not hmac.compare_digest(challenge.encode(), self._sealed(content).encode()):
            return False
        expires_at = int(content.partition("-")[0])
        sql = (
            "INSERT INTO epa_spent_challenges (challenge, expires_at) VALUES (?,?)"
            " ON CONFLICT (challenge) DO NOTHING"
        )
        return now < expires_at and tx.execute(sql, challenge, expires_at) == 1

    def _sealed(self, content: str) -> str:
        return f"{content}-{hmac.digest(self._key, content.encode(), 'sha256').hex()}"


def forget_old(tx: Transaction, now: int) -> None:
    sql = "DELETE FROM epa_spent_challenges WHERE expires_at <= ?"
    tx.execute(sql, now - _REMEMBERED_AFTER_EXPIRY)
