"""Reads BER (X.690, 8.1) as it arrives, and keeps none of what it skips.

ASN.1 libraries want the whole value in memory. Here each step is a generator that pauses until
enough has been fed, so a grammar can be written from top to bottom with `yield from`.
"""

from collections.abc import Generator
from typing import NamedTuple, TypeVar

from kimfd.mail.profile.faults import BodyError

T = TypeVar("T")
Step = Generator[None, None, T]

MAX_NESTING = 32
MAX_VALUE_SIZE = 128
# Each element costs Python time. So elements must average this many bytes...
BYTES_PER_ELEMENT = 128
# ...except for this many in a burst.
ELEMENT_BURST = 4096

END = 0x00
INTEGER = 0x02
OCTET_STRING = 0x04
OBJECT_IDENTIFIER = 0x06
SEQUENCE = 0x30
SET = 0x31
CONSTRUCTED = 0x20
CONTEXT = 0x80

_LONG_TAG = 0x1F
_INDEFINITE = 0x80
_NOT_BER = "the body is not valid BER"
UNEXPECTED = "the body is not a CMS authEnvelopedData"


class _Header(NamedTuple):
    tag: int
    length: int | None
    """None is the indefinite length."""
    encoded: bytes


class BerReader:
    """Steps raise `BodyError` if the data is not BER, or not what they were told to expect."""

    def __init__(self) -> None:
        self._data = b""
        # Offsets count from the start of the stream. Skipping moves the position beyond the data.
        self._data_start = 0
        self._position = 0
        self._ends: list[int | None] = []
        """Where each open element ends, if it said so."""
        self._next: _Header | None = None
        self._paid_until = 0
        """The offset at which the elements so far will have met `BYTES_PER_ELEMENT`."""

    def feed(self, data: bytes) -> None:
        used = min(self._position - self._data_start, len(self._data))
        self._data = self._data[used:] + data
        self._data_start += used

    @property
    def unread(self) -> int:
        """How many bytes wait to be read. Negative while skipped bytes have yet to arrive."""
        return self._data_start + len(self._data) - self._position

    def peek(self) -> Step[int]:
        """The tag of the next element, or `END` if the open element has no more."""
        if self._next is None:
            self._next = yield from self._read_header()
        return self._next.tag

    def enter(self, tag: int) -> Step[None]:
        """Open a constructed element."""
        self._open((yield from self._expect(tag)))

    def leave(self) -> Step[None]:
        """Close the open element, which must have no more."""
        yield from self._expect(END)
        self._ends.pop()

    def read(self, tag: int) -> Step[bytes]:
        """The content of a small primitive element."""
        header = yield from self._expect(tag)
        if header.length is None or header.length > MAX_VALUE_SIZE:
            raise BodyError(UNEXPECTED)
        return (yield from self._take(header.length))

    def skip(self, tag: int | None = None) -> Step[None]:
        """Pass over an element. It is looked into only as far as it takes to find its end."""
        depth = len(self._ends)
        self._pass((yield from self._expect(tag)))
        while len(self._ends) > depth:
            if (yield from self.peek()) == END:
                yield from self.leave()
            else:
                self._pass((yield from self._expect(None)))

    def skip_octets(self, tag: int) -> Step[int]:
        """Pass over an OCTET STRING, whole or in chunks (X.690, 8.7), and return its length."""
        depth = len(self._ends)
        length = 0
        while True:
            found = yield from self.peek()
            inside = len(self._ends) > depth
            expected = OCTET_STRING if inside else tag
            if inside and found == END:
                yield from self.leave()
            elif found == expected | CONSTRUCTED:
                yield from self.enter(found)
            else:
                header = yield from self._expect(expected)
                self._pass(header)
                copies = 1 + self._skip_alike(header) if inside else 1
                length += copies * (header.length or 0)
            if len(self._ends) == depth:
                return length

    def _skip_alike(self, chunk: _Header) -> int:
        """Pass over the run of equal chunks that ciphertext comes in, and count them."""
        stride = len(chunk.encoded) + (chunk.length or 0)
        if stride < BYTES_PER_ELEMENT:
            return 0
        data, encoded, end = self._data, chunk.encoded, self._ends[-1]
        stop = len(data) if end is None else end - self._data_start
        first = index = self._position - self._data_start
        while index < stop and data.startswith(encoded, index):
            index += stride
        count = (index - first) // stride
        self._position += count * stride
        self._paid_until += count * BYTES_PER_ELEMENT
        return count

    def _expect(self, tag: int | None) -> Step[_Header]:
        """Consume the next header. None stands for any element."""
        header = self._next or (yield from self._read_header())
        self._next = None
        if header.tag == END if tag is None else header.tag != tag:
            raise BodyError(UNEXPECTED)
        return header

    def _pass(self, header: _Header) -> None:
        if header.length is None:
            self._open(header)
        else:
            self._position += header.length

    def _open(self, header: _Header) -> None:
        if len(self._ends) >= MAX_NESTING:
            raise BodyError(f"the CMS is nested deeper than {MAX_NESTING} levels")
        self._ends.append(None if header.length is None else self._position + header.length)

    def _read_header(self) -> Step[_Header]:
        end = self._ends[-1] if self._ends else None
        if end is not None and self._position >= end:
            if self._position > end:
                raise BodyError(_NOT_BER)
            return _Header(END, 0, b"")
        self._charge_element()
        encoded = yield from self._take(2)
        tag, length = encoded
        # X.690, 8.1.5: two zeros end an indefinite length. CMS has no tag number above 30.
        if (tag == END and (length or end is not None)) or tag & _LONG_TAG == _LONG_TAG:
            raise BodyError(_NOT_BER)
        if length == _INDEFINITE:
            if not tag & CONSTRUCTED:
                raise BodyError(_NOT_BER)
            return _Header(tag, None, encoded)
        if length > _INDEFINITE:
            digits = yield from self._take(length - _INDEFINITE)
            return _Header(tag, int.from_bytes(digits), encoded + digits)
        return _Header(tag, length, encoded)

    def _charge_element(self) -> None:
        # Large elements earn no credit, or a long ciphertext would pay for a flood after it.
        self._paid_until = max(self._paid_until, self._position) + BYTES_PER_ELEMENT
        if self._paid_until - self._position > ELEMENT_BURST * BYTES_PER_ELEMENT:
            raise BodyError("the CMS has too many small elements")

    def _take(self, size: int) -> Step[bytes]:
        while self.unread < size:
            yield
        index = self._position - self._data_start
        self._position += size
        return self._data[index : index + size]
