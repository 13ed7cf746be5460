"""The structure of an encrypted KIM mail's body. Algorithms are left to the Konnektor."""

from asn1crypto.core import ObjectIdentifier

from kimfd.mail.profile.ber import (
    CONSTRUCTED,
    CONTEXT,
    END,
    INTEGER,
    OBJECT_IDENTIFIER,
    OCTET_STRING,
    SEQUENCE,
    SET,
    UNEXPECTED,
    BerReader,
    Step,
)
from kimfd.mail.profile.faults import BodyError

_AUTH_ENVELOPED_DATA = ObjectIdentifier("1.2.840.113549.1.9.16.1.23").contents
_RECIPIENT_EMAILS = ObjectIdentifier("1.2.276.0.76.4.173").contents

_CONTENT = _ORIGINATOR_INFO = CONTEXT | CONSTRUCTED | 0
_ENCRYPTED_CONTENT = CONTEXT | 0
_AUTH_ATTRS = CONTEXT | CONSTRUCTED | 1
_UNAUTH_ATTRS = CONTEXT | CONSTRUCTED | 2


class CmsCheck:
    """Raises `BodyError` unless it is fed exactly one authEnvelopedData, in BER or DER."""

    def __init__(self) -> None:
        self._ber = BerReader()
        self._walk = _content_info(self._ber)
        self._walked = False

    def feed(self, data: bytes) -> None:
        self._ber.feed(data)
        try:
            next(self._walk)
        except StopIteration:
            self._walked = True
        if self._walked and self._ber.unread > 0:
            raise BodyError("the body goes on after the CMS")

    def finish(self) -> None:
        if not self._walked or self._ber.unread < 0:
            raise BodyError("the CMS is cut short")


def _content_info(ber: BerReader) -> Step[None]:
    """RFC 5652, 3."""
    yield from ber.enter(SEQUENCE)
    if (yield from ber.read(OBJECT_IDENTIFIER)) != _AUTH_ENVELOPED_DATA:
        raise BodyError(UNEXPECTED)
    yield from ber.enter(_CONTENT)
    yield from _auth_enveloped_data(ber)
    yield from ber.leave()
    yield from ber.leave()


def _auth_enveloped_data(ber: BerReader) -> Step[None]:
    """RFC 5083, 2.1."""
    yield from ber.enter(SEQUENCE)
    if (yield from ber.read(INTEGER)) != b"\0":
        raise BodyError("the CMS version is not 0")
    if (yield from ber.peek()) == _ORIGINATOR_INFO:
        yield from ber.skip()
    if not (yield from _count_set(ber)):
        raise BodyError("the CMS has no recipient")
    yield from _encrypted_content_info(ber)
    if (yield from ber.peek()) == _AUTH_ATTRS:
        yield from ber.skip()
    yield from ber.skip_octets(OCTET_STRING)  # The MAC.
    # gemSMIME_KOMLE, A_2107 and A_2114-01.
    if (yield from ber.peek()) != _UNAUTH_ATTRS or not (yield from _count_recipient_emails(ber)):
        raise BodyError("the CMS lacks the recipient-emails attribute")
    yield from ber.leave()


def _encrypted_content_info(ber: BerReader) -> Step[None]:
    """RFC 5652, 6.1. The profile does not allow detached ciphertext."""
    yield from ber.enter(SEQUENCE)
    yield from ber.skip(OBJECT_IDENTIFIER)  # The content type.
    yield from ber.skip(SEQUENCE)  # The algorithm.
    if (yield from ber.peek()) == END or not (yield from ber.skip_octets(_ENCRYPTED_CONTENT)):
        raise BodyError("the CMS holds no ciphertext")
    yield from ber.leave()


def _count_recipient_emails(ber: BerReader) -> Step[int]:
    """RFC 5652, 5.3: each attribute is a type and a set of values."""
    count = 0
    yield from ber.enter(_UNAUTH_ATTRS)
    while (yield from ber.peek()) != END:
        yield from ber.enter(SEQUENCE)
        if (yield from ber.read(OBJECT_IDENTIFIER)) == _RECIPIENT_EMAILS:
            count += yield from _count_set(ber)
        else:
            yield from ber.skip(SET)
        yield from ber.leave()
    yield from ber.leave()
    return count


def _count_set(ber: BerReader) -> Step[int]:
    count = 0
    yield from ber.enter(SET)
    while (yield from ber.peek()) != END:
        yield from ber.skip()
        count += 1
    yield from ber.leave()
    return count
