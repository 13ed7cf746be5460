"""How a search can end. No text here quotes the request or the directory (A_14468, A_17748)."""

import enum

import attrs

from kimfd.ti.directory.query import Entry


class Code(enum.IntEnum):
    """The LDAP result codes that an app gets to see, under DSML's names."""

    success = 0
    timeLimitExceeded = 3
    sizeLimitExceeded = 4
    adminLimitExceeded = 11
    unavailableCriticalExtension = 12
    inappropriateMatching = 18
    noSuchObject = 32
    unwillingToPerform = 53


@attrs.frozen
class Found:
    """Becomes a searchResponse. The entries hold only what the app may see."""

    entries: tuple[Entry, ...] = ()
    code: Code = Code.success
    message: str | None = None


class Refused(Exception):
    """Becomes a searchResponse without entries."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code


class Failed(Exception):
    """Becomes an errorResponse of this type."""

    def __init__(self, kind: str, message: str) -> None:
        super().__init__(message)
        self.kind = kind
