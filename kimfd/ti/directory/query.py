"""An LDAP search and its result (RFC 4511, 4.5)."""

import enum
from collections.abc import Mapping

import attrs

BASE = "dc=data,dc=vzd"

MAX_ENTRIES = 100
"""The directory never gives more (TIP1-A_5552)."""

SUCCESS = 0


class Scope(enum.StrEnum):
    BASE = "BASE"
    ONE_LEVEL = "LEVEL"
    SUBTREE = "SUBTREE"


@attrs.frozen(kw_only=True)
class Limits:
    """0 asks for the most that is allowed: `MAX_ENTRIES`, and nearly the whole timeout."""

    entries: int = 0
    seconds: int = 0


@attrs.frozen
class Query:
    base: str
    scope: Scope
    filter: str
    attributes: tuple[str, ...]
    limits: Limits


@attrs.frozen
class Entry:
    dn: str
    attributes: Mapping[str, tuple[bytes, ...]]
    """Under the names as the server spells them."""

    def values(self, name: str) -> tuple[bytes, ...]:
        return next((v for n, v in self.attributes.items() if n.lower() == name.lower()), ())


@attrs.frozen
class Result:
    entries: tuple[Entry, ...]
    code: int
    description: str
    """The name of the code, like "sizeLimitExceeded"."""


def escape(value: str | bytes) -> str:
    """A value for a filter (RFC 4515, 3).

    Every byte is escaped, since ldap3 trims blanks and takes ">=" or ":=" anywhere for an operator.
    """
    return "".join(
        f"\\{byte:02x}" for byte in (value.encode() if isinstance(value, str) else value)
    )
