"""A strict base64 decoder for a body that arrives in blocks (RFC 2045, 6.8)."""

import binascii
import contextlib

import pybase64

from kimfd.mail.profile.faults import BodyError

_WHITE_SPACE = b"\r\n \t"
_NOT_BASE64 = "the body is not complete base64"


class Base64Decoder:
    """Raises `BodyError` for anything but white space and base64 that is padded at its end."""

    def __init__(self) -> None:
        self._held = b""
        self._padded = False

    def feed(self, block: bytes) -> bytes:
        text = self._held + block
        padding = text.find(b"=")
        end = text.rfind(b"\n", 0, padding if padding >= 0 else None) + 1
        if end and not self._padded:
            # Lines nearly always hold whole groups of four, and then need no copy or count.
            with contextlib.suppress(binascii.Error):
                data = pybase64.b64decode(memoryview(text)[:end], ignorechars=_WHITE_SPACE)
                if padding >= 0:
                    return data + self._decode_groups(text[end:])
                self._held = text[end:]
                return data
        return self._decode_groups(text)

    def finish(self) -> bytes:
        data = self._decode_groups(self._held)
        if self._held:
            raise BodyError(_NOT_BASE64)
        return data

    def _decode_groups(self, text: bytes) -> bytes:
        text = text.translate(None, _WHITE_SPACE)
        if self._padded and text:
            raise BodyError(_NOT_BASE64)
        end = len(text) - len(text) % 4
        groups, self._held = text[:end], text[end:]
        self._padded |= groups.endswith(b"=")
        try:
            return pybase64.b64decode(groups, validate=True)
        except binascii.Error:
            raise BodyError(_NOT_BASE64) from None
