"""The list of the tokens that can be renewed (A_17395)."""

from kimfd.epa.saml.builder import Edition
from kimfd.store.sql import Transaction

LONGEST_LOGIN = 120 * 60


def offer(tx: Transaction, token: Edition, authenticated_at: int) -> None:
    """List the token, unless the card was last seen too long ago."""
    if token.expires_at < authenticated_at + LONGEST_LOGIN:
        sql = "INSERT INTO epa_renewable_tokens (assertion_id, expires_at) VALUES (?,?)"
        tx.execute(sql, token.id, token.expires_at)


def take(tx: Transaction, token: Edition) -> bool:
    """Whether the token was listed. Of several who ask at once, one gets a yes."""
    return tx.execute("DELETE FROM epa_renewable_tokens WHERE assertion_id = ?", token.id) == 1


def forget_old(tx: Transaction, now: int) -> None:
    tx.execute("DELETE FROM epa_renewable_tokens WHERE expires_at <= ?", now)
