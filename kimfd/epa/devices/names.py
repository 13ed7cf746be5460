"""Device names. A client chooses them, and the owner reads them beside a link to click."""

import re
import unicodedata

MAX_LENGTH = 64
UNNAMED = "Unbenanntes Gerät"

_BLANK_LETTERS = "\u115f\u1160\u2800\u3164\uffa0"


def clean(name: str) -> str:
    """One short line without control, direction or other invisible characters. It may be empty."""
    words = unicodedata.normalize("NFC", name[: 8 * MAX_LENGTH]).split()
    visible = "".join(c for c in " ".join(words) if c.isprintable() and c not in _BLANK_LETTERS)
    return " ".join(visible.split())[:MAX_LENGTH].rstrip()


def for_mail(name: str) -> str:
    """Without the dots, colons and other signs from which mail programs make links."""
    plain = re.sub(r"[^\w()'+,-]+", " ", unicodedata.normalize("NFKC", name))
    return plain[:MAX_LENGTH].strip() or UNNAMED
