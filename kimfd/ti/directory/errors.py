"""Why the directory did not do what it was asked."""

_MAX_LENGTH = 300


class DirectoryError(Exception):
    """The message is one printable line. It is logged, so it names nobody (A_2135)."""

    def __init__(self, message: str) -> None:
        printable = "".join(c if c.isprintable() else " " for c in message)
        super().__init__(" ".join(printable.split())[:_MAX_LENGTH])


class DirectoryUnavailable(DirectoryError):
    """No usable answer came. A write may or may not have taken effect."""


class DirectoryRefused(DirectoryError):
    """A definite no. Nothing has changed."""


class NoEntry(DirectoryRefused):
    def __init__(self, message: str = "the directory has no entry for this Telematik-ID") -> None:
        super().__init__(message)
