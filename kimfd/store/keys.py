"""Keyed hashes, for what must be recognised but not be readable."""

import hmac
import secrets

from kimfd.store.sql import Transaction


def digest(tx: Transaction, purpose: str, text: str) -> str:
    """Needs a writing transaction: the key for a purpose is made on first use."""
    sql = "INSERT INTO secrets (purpose, secret) VALUES (?,?) ON CONFLICT (purpose) DO NOTHING"
    tx.execute(sql, purpose, secrets.token_bytes(32))
    [(secret,)] = tx.all("SELECT secret FROM secrets WHERE purpose = ?", purpose)
    return hmac.digest(bytes(secret), text.encode(), "sha256").hex()
