"""Notes for the debug log. They bypass `twisted.logger`, so no other log can keep them.

Callers ask `if debug.readers:` first, which is all that a note costs while the debug log is off.
A note never holds a password, a token, a link or content (KOM-LE-A_2137).
"""

from collections.abc import Callable

readers: list[Callable[[str, str], None]] = []


def note(connection: object, text: str) -> None:
    """Notes on one `connection` get the same name, which says nothing about the client."""
    name = f"{type(connection).__name__}-{id(connection) >> 4 & 0xFFFFFF:06x}"
    for reader in tuple(readers):
        reader(name, text)
