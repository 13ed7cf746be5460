"""What a password must look like (A_2163), and how it is kept (A_2164)."""

import unicodedata
from itertools import combinations

import argon2

MAX_LENGTH = 256
PASSPHRASE_LENGTH = 20
_MIN_DIFFERENT_CHARACTERS = 6

# Argon2id with OWASP's minimum of 19 MiB, and a pass more than it asks for. Four logins at a time
# then fit into a server's memory budget. A hash carries its parameters, so they can be raised.
_HASHER = argon2.PasswordHasher(time_cost=3, memory_cost=19 * 1024, parallelism=1)

NO_PASSWORD = (
    f"$argon2id$v=19$m={_HASHER.memory_cost},t={_HASHER.time_cost},p={_HASHER.parallelism}"
    f"${'A' * 22}${'A' * 43}"
)
"""A hash that costs as much to check as a real one, and that no password matches."""


def decode(typed: bytes) -> str:
    """A password from the wire. Older Java mail libraries send Latin-1."""
    try:
        return typed.decode("utf-8")
    except UnicodeDecodeError:
        return typed.decode("latin-1")


def weakness(password: str, user: str, min_length: int) -> str | None:
    """Why the policy refuses this password, if it does."""
    password = _normal(password)
    kinds = {(c.islower(), c.isupper(), c.isdigit()) for c in password}
    local_part = user.partition("@")[0].lower()
    if len(password) < min_length:
        return f"the password is shorter than {min_length} characters"
    if len(password) > MAX_LENGTH:
        return f"the password is longer than {MAX_LENGTH} characters"
    if not password.isprintable():
        return "the password holds a control character"
    if password != password.strip():  # an HTTP header could not carry it
        return "the password begins or ends with a space"
    if len(kinds) < (2 if len(password) >= PASSPHRASE_LENGTH else 3):
        return (
            "the password needs three of: small letters, capitals, digits, other characters "
            f"(two from {PASSPHRASE_LENGTH} characters on)"
        )
    if len(set(password)) < _MIN_DIFFERENT_CHARACTERS:
        return f"the password has fewer than {_MIN_DIFFERENT_CHARACTERS} different characters"
    if len(local_part) >= 4 and local_part in password.lower():
        return "the password contains the user name"
    return None


def policy_pattern(min_length: int) -> str:
    """The rules on length and kinds of character, as a Java regular expression."""
    kinds = [r"\p{Ll}", r"\p{Lu}", r"\p{Nd}", r"[^\p{Ll}\p{Lu}\p{Nd}]"]

    def any_of(count: int) -> str:
        choices = combinations([f"(?=.*{kind})" for kind in kinds], count)
        return "|".join(map("".join, choices))

    enough = f"{any_of(3)}|(?=.{{{PASSPHRASE_LENGTH}}})(?:{any_of(2)})"
    return rf"^(?:{enough})(?! )\P{{C}}{{{min_length},{MAX_LENGTH}}}(?<! )$"


def policy_text(min_length: int) -> str:
    return (
        f"{min_length} bis {MAX_LENGTH} Zeichen, davon mindestens {_MIN_DIFFERENT_CHARACTERS} "
        "verschiedene. Drei der vier Arten Kleinbuchstaben, Großbuchstaben, Ziffern und "
        f"Sonderzeichen; ab {PASSPHRASE_LENGTH} Zeichen genügen zwei. Kein Leerzeichen am Anfang "
        "oder Ende. Der Benutzername darf nicht enthalten sein."
    )


def same(one: str, other: str) -> bool:
    return _normal(one) == _normal(other)


def make_hash(password: str) -> str:
    """Blocks."""
    return _HASHER.hash(_normal(password))


def matches(password_hash: str, password: str) -> bool:
    """Blocks."""
    try:
        return _HASHER.verify(password_hash, _normal(password))
    except argon2.exceptions.VerifyMismatchError:
        return False


def _normal(password: str) -> str:
    # An umlaut is one code point on Windows and can be two on macOS.
    return unicodedata.normalize("NFC", password)
