"""The header block of a mail (RFC 5322, 2.2).

The parser of the `email` package is not used: reports need the exact bytes, and hostile input must
cost no more than linear time.
"""

import functools
import re

import attrs

from kimfd.dates import parse_date
from kimfd.mail.dots import CRLF, normalise_line_ends

# RFC 5322, 4.5 allows white space before the colon.
_FIELD_START = rb"[!-9;-~]+[ \t]*:"
_FIRST_FIELD = re.compile(_FIELD_START)
_END_OF_FIELDS = re.compile(rb"(?:\r\n|\r(?!\n)|\n)(?![ \t]|%b)" % _FIELD_START)
# The length is what fits on a line after "In-Reply-To: ". gematik's reference mail has no "@".
_MESSAGE_ID = re.compile(r"(<[!-;=?-~]{1,983}>)(?:[ \t]*\(.*\))?")


@attrs.frozen
class Headers:
    raw: bytes
    """The fields, each with its CRLF, without the blank line."""

    @classmethod
    def parse(cls, raw: bytes) -> "Headers":
        """Read the fields at the start of `raw`, which may go on with the body."""
        return cls(_leading_fields(raw))

    @functools.cached_property
    def _values(self) -> dict[str, list[str]]:
        values: dict[str, list[str]] = {}
        for field in self.raw.replace(b"\r\n ", b" ").replace(b"\r\n\t", b"\t").splitlines():
            name, _, value = _decode(field).partition(":")
            values.setdefault(name.rstrip().lower(), []).append(value.strip(" \t"))
        return values

    def get(self, name: str) -> str | None:
        """The first field of that name, unfolded and stripped."""
        values = self._values.get(name.lower())
        return values[0] if values else None

    def get_all(self, name: str) -> list[str]:
        return list(self._values.get(name.lower(), ()))

    @property
    def message_id(self) -> str | None:
        """The Message-ID with its angle brackets, if it is safe to put in another header."""
        match = _MESSAGE_ID.fullmatch(self.get("Message-ID") or "")
        return match[1] if match else None

    @property
    def expires(self) -> int | None:
        """When the mail is to be deleted (A_22415), if it says so readably."""
        return parse_date(self.get("Expires") or "")


def _leading_fields(raw: bytes) -> bytes:
    # A_21777: reports quote the header, so whatever is no field counts as body.
    if not _FIRST_FIELD.match(raw):
        return b""
    end = _END_OF_FIELDS.search(raw)
    return normalise_line_ends(raw[: end.start()] if end else raw) + CRLF


def _decode(field: bytes) -> str:
    # RFC 6532 allows UTF-8. Client modules on JavaMail write Latin-1.
    try:
        return field.decode()
    except UnicodeDecodeError:
        return field.decode("latin-1")
