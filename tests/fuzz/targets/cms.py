"""A mail's body: base64 as the standard library reads it, and the walk against a whole tree."""

import base64
import re

from kimfd.mail.profile import ProfileCheck
from kimfd.mail.profile.cms import CmsCheck
from kimfd.mail.profile.faults import BodyError
from kimfd.mail.profile.transfer import Base64Decoder
from tests.fuzz.inputs import however_cut, is_one_line, run_of, stretched
from tests.support import mails

WATCHED = tuple(f"kimfd.mail.profile.{name}" for name in ("ber", "cms", "transfer", "check"))
WORDS = (b"\x30\x80", b"\x24\x80", b"\xa0\x80", b"\xa1\0", b"\0\0", b"\x04\x81\x80", b"==\r\n")
OUTCOMES = {"CMS", "no CMS", "base64", "no base64"}

_HEADER = mails.kim_header("a@a.kim.telematik", "b@a.kim.telematik")
_BASE64 = re.compile(rb"(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")


def seeds():
    open_ended, closed = mails.indefinite, mails.definite
    chunks = mails.chunks(bytes(520), 128)
    bodies = [mails.cms(b"secret", "a@b", ber=ber) for ber in (False, True)]
    for content in (closed(0xA0, chunks), open_ended(0xA0, open_ended(0x24, chunks))):
        fields = (
            *(mails.VERSION, closed(0xA0), open_ended(0x31, open_ended(0x30, mails.VERSION))),
            *(open_ended(0x30, mails.DATA, closed(0x30), content), closed(0xA1), mails.MAC),
            open_ended(0xA2, closed(0x30, mails.DATA, closed(0x31)), mails.recipient_emails("a")),
        )
        inner = open_ended(0xA0, open_ended(0x30, *fields))
        bodies.append(open_ended(0x30, mails.AUTH_ENVELOPED_DATA, inner))
    texts = [
        b"QUJD\r\nRA==\r\n",
        b"QUJ\r\nD RE\tU=",
        b"QQ==\r\nQUJD\r\n",
        run_of(b"A", 4096) + b"\n",
    ]
    return [b"\0" + body for body in (*bodies, bodies[0][:-1])] + [b"\1" + text for text in texts]


def check(data):
    return _check_base64(stretched(data[1:])) if data[:1] == b"\1" else _check_cms(data[1:])


def _check_base64(text):
    bare = text.translate(None, b"\r\n \t")
    expected = base64.b64decode(bare) if _BASE64.fullmatch(bare) else None
    assert however_cut(_decode, text) == expected
    however_cut(_judge, text)
    return "no base64" if expected is None else "base64"


def _check_cms(body):
    cause = however_cut(_walk, body)
    assert _judge([mails.base64_lines(body)]) == cause
    assert cause is None or is_one_line(cause)
    if cause is None or not re.search("nested deeper|too many small", cause):
        assert (cause is None) == _meets_the_profile(body), cause
    return "no CMS" if cause else "CMS"


def _decode(blocks):
    decoder = Base64Decoder()
    try:
        return b"".join(map(decoder.feed, blocks)) + decoder.finish()
    except BodyError:
        return None


def _walk(blocks):
    walk = CmsCheck()
    try:
        for block in blocks:
            walk.feed(block)
        walk.finish()
    except BodyError as error:
        return str(error)
    return None


def _judge(blocks):
    profile = ProfileCheck(
        max_size=2**20, max_header_size=2**16, from_provider=False, null_sender=False
    )
    for block in (_HEADER, *blocks):
        profile.feed(block)
    violation = profile.finish()
    return violation and violation.cause


def _meets_the_profile(body):
    try:
        [(outer, content)] = _elements(body)
        [kind, (explicit, content)] = _elements(content)
        [(inner, content)] = _elements(content)
        version, *fields = _elements(content)
        if fields[0][0] == 0xA0:
            del fields[0]
        if fields[2][0] == 0xA1:
            del fields[2]
        recipients, encrypted, mac, attributes = fields
        content_type, algorithm, ciphertext = _elements(encrypted[1])
        tagged = (recipients, encrypted, attributes, content_type, algorithm)
        _octets(mac, 0x04)
        return bool(
            bytes([outer, explicit, inner, *(tag for tag, _ in tagged)]).hex() == "30a0303130a20630"
            and (kind, version) == ((0x06, mails.AUTH_ENVELOPED_DATA[2:]), (0x02, b"\0"))
            and _elements(recipients[1])
            and _octets(ciphertext, 0x80)
            and sum(map(_recipient_emails, _elements(attributes[1])))
        )
    except (ValueError, IndexError):
        return False


def _recipient_emails(attribute):
    (oid_tag, oid), (set_tag, values) = _elements(attribute[1])
    if (attribute[0], oid_tag, set_tag) != (0x30, 0x06, 0x31) or len(oid) > 128:
        raise ValueError
    return len(_elements(values)) if oid == mails.RECIPIENT_EMAILS[2:] else 0


def _octets(element, tag):
    if element[0] == tag | 0x20:
        return sum(_octets(chunk, 0x04) for chunk in _elements(element[1]))
    if element[0] != tag:
        raise ValueError
    return len(element[1])


def _elements(data):
    found = []
    while data:
        tag, content, data = _element(data)
        found.append((tag, content))
    return found


def _element(data, depth=0):
    """X.690, 8.1: the tag, the content, and what follows."""
    tag, length, rest = data[0], data[1], data[2:]
    if tag == 0 or tag & 0x1F == 0x1F or (length == 0x80 and not tag & 0x20) or depth > 64:
        raise ValueError
    if length == 0x80:
        while not rest.startswith(b"\0\0"):
            *_, rest = _element(rest, depth + 1)
        return tag, data[2 : -len(rest)], rest[2:]
    digits = max(0, length - 0x80)
    end = digits + (int.from_bytes(rest[:digits]) if digits else length)
    if end > len(rest):
        raise ValueError
    return tag, rest[digits:end], rest[end:]
