"""Mails that meet the S/MIME profile. Their ciphertext is random, so no key opens them."""

import base64
import email.utils
import itertools
import random
import uuid

LINE_BYTES = 57  # What one base64 line holds.
LINE_LENGTH = 78


def element_header(tag, length):
    if length < 128:
        return bytes([tag, length])
    digits = length.to_bytes((length.bit_length() + 7) // 8)
    return bytes([tag, 0x80 | len(digits)]) + digits


def definite(tag, *parts):
    content = b"".join(parts)
    return element_header(tag, len(content)) + content


def indefinite(tag, *parts):
    return bytes([tag, 0x80]) + b"".join(parts) + b"\0\0"


def oid(hexadecimal):
    return definite(0x06, bytes.fromhex(hexadecimal))


AUTH_ENVELOPED_DATA = oid("2a864886f70d0109100117")
RECIPIENT_EMAILS = oid("2a8214004c04812d")
DATA = oid("2a864886f70d010701")
VERSION = definite(0x02, b"\0")
ISSUER_AND_SERIAL = definite(
    0x30,
    definite(0x30, definite(0x31, definite(0x30, oid("550403"), definite(0x0C, b"Test CA")))),
    definite(0x02, b"\1"),
)
RSAES_OAEP = definite(0x30, oid("2a864886f70d010107"), definite(0x30))
RECIPIENT_INFO = definite(0x30, VERSION, ISSUER_AND_SERIAL, RSAES_OAEP, definite(0x04, bytes(256)))
AES_256_GCM = definite(
    0x30,
    oid("60864801650304012e"),
    definite(0x30, definite(0x04, bytes(12)), definite(0x02, b"\x10")),
)
MAC = definite(0x04, bytes(16))


def recipient_emails(*addresses):
    entries = (definite(0x30, definite(0x16, a.encode()), ISSUER_AND_SERIAL) for a in addresses)
    return definite(0x30, RECIPIENT_EMAILS, definite(0x31, *entries))


def chunks(ciphertext, size=1000):
    return b"".join(definite(0x04, chunk) for chunk in in_blocks(ciphertext, size))


def cms(ciphertext, *addresses, ber=False):
    """An authEnvelopedData: DER, or BER in the manner of gematik's reference mail."""
    wrap = indefinite if ber else definite
    content = indefinite(0xA0, chunks(ciphertext)) if ber else definite(0x80, ciphertext)
    fields = (
        VERSION,
        definite(0x31, RECIPIENT_INFO * len(addresses)),
        wrap(0x30, DATA, AES_256_GCM, content),
        MAC,
        definite(0xA2, recipient_emails(*addresses)),
    )
    return wrap(0x30, AUTH_ENVELOPED_DATA, wrap(0xA0, wrap(0x30, *fields)))


def base64_lines(data):
    return base64.encodebytes(data).replace(b"\n", b"\r\n")


def kim_header(sender, recipient, headers=None):
    """The header with its blank line. `headers` adds or replaces fields; None removes one."""
    defaults = {
        "Date": email.utils.formatdate(),
        "From": sender,
        "To": recipient,
        "Message-ID": f"<{uuid.uuid4()}@tests.kim.telematik>",
        "Subject": "KOM-LE-Nachricht",
        "MIME-Version": "1.0",
        "X-KOM-LE-Version": "1.0",
        "X-KIM-Dienstkennung": "KIM-Mail;Default;V1.0",
        "Content-Type": "application/pkcs7-mime;\r\n"
        "\tsmime-type=authenticated-enveloped-data; name=smime.p7m",
        "Content-Transfer-Encoding": "base64",
        "Content-Disposition": "attachment; filename=smime.p7m",
    }
    fields = {name.lower(): (name, value) for name, value in (defaults | (headers or {})).items()}
    lines = (f"{name}: {value}\r\n" for name, value in fields.values() if value is not None)
    return "".join(lines).encode("utf-8", "surrogateescape") + b"\r\n"


def kim_mail(sender, recipient, *, size=2000, ber=False, headers=None):
    """A mail with `size` bytes of ciphertext and a Message-ID of its own."""
    body = cms(random.Random(size).randbytes(size), sender, recipient, ber=ber)
    return kim_header(sender, recipient, headers) + base64_lines(body)


def big_kim_mail(sender, recipient, total_bytes):
    """The blocks of a mail that is a few hundred bytes short of `total_bytes`."""
    header = kim_header(sender, recipient)
    lines = (total_bytes - len(header)) // LINE_LENGTH - 1
    size = lines * LINE_BYTES - len(cms(b"", sender, recipient))
    before, after = _around_ciphertext(size, sender, recipient)

    # The ciphertext first fills up a line, so that one encoded block can be repeated.
    filler = bytes(min(size, -len(before) % LINE_BYTES))
    yield header + base64_lines(before + filler)
    block = random.Random(0).randbytes(840 * LINE_BYTES)
    encoded = base64_lines(block)
    repeats, remainder = divmod(size - len(filler), len(block))
    for _ in range(repeats):
        yield encoded
    yield base64_lines(block[:remainder] + after)


def _around_ciphertext(size, *addresses):
    """What `cms` puts before and after `size` bytes of ciphertext."""

    def opening(tag, start, end=b""):
        return element_header(tag, len(start) + size + len(end)) + start

    after = MAC + definite(0xA2, recipient_emails(*addresses))
    content = opening(0x30, DATA + AES_256_GCM + opening(0x80, b""))
    fields = VERSION + definite(0x31, RECIPIENT_INFO * len(addresses)) + content
    explicit = opening(0xA0, opening(0x30, fields, after), after)
    return opening(0x30, AUTH_ENVELOPED_DATA + explicit, after), after


def in_blocks(data, size):
    return [data[start : start + size] for start in range(0, len(data), size)]


def cut_at(data, positions):
    """`data` in blocks, some of which may be empty. Positions wrap around at its end."""
    cuts = sorted(position % (len(data) + 1) for position in positions)
    return [data[start:end] for start, end in itertools.pairwise([0, *cuts, len(data)])]


def error_mail(body, code="4001", sender="alice@a.kim.telematik"):
    """A client module's unencrypted error mail, which may have any body."""
    return f"From: {sender}\r\nSubject: x\r\nX-KIM-Fehlermeldung: {code}\r\n\r\n".encode() + body
