"""The console's view of the accounts."""

import attrs

from kimfd.accounts import lockout
from kimfd.store.sql import Transaction


@attrs.frozen
class Summary:
    key: str
    address: str
    telematik_id: str | None
    deregistered_at: int | None
    mails: int
    failures: int
    wait: int


def search(tx: Transaction, text: str, after: str, limit: int, now: int) -> list[Summary]:
    """Those with `text` in their address or Telematik-ID."""
    literal = text.lower().replace("!", "!!").replace("%", "!%").replace("_", "!_")
    rows = tx.all(
        "SELECT address_key, address, telematik_id, deregistered_at,"
        " (SELECT count(*) FROM mailbox WHERE account_id = accounts.id AND expires_at > ?)"
        " FROM accounts WHERE address_key > ?"
        " AND (address_key LIKE ? ESCAPE '!' OR lower(telematik_id) LIKE ? ESCAPE '!')"
        " ORDER BY address_key LIMIT ?",
        *(now, after, f"%{literal}%", f"%{literal}%", limit),
    )
    found = []
    for key, address, telematik_id, deregistered_at, mails in rows:
        state = lockout.load(tx, key)
        facts = (key, address, telematik_id, deregistered_at, mails)
        found.append(Summary(*facts, state.failures, state.wait(now)))
    return found
