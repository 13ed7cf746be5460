"""The multipart form of an upload, read as clients really send it. No I/O."""

import re

import attrs
from multipart import (
    MultipartError,
    MultipartSegment,
    ParserError,
    PushMultipartParser,
    parse_options_header,
)

from kimfd.accounts.address import Address, AddressError
from kimfd.dates import parse_date
from kimfd.web.messages import HTTPError

MAX_OVERHEAD = 512 * 1024
"""All of the body that is not the attachment."""

MAX_PARTS = 2000

# A name begins a member. In JSON, the `","` between two members is none.
_DISPLAY_NAME = re.compile(r'(?:^|(?<=[,;\[]))\s*"(?:[^"\\]|\\.){,256}"\s*(?=<)')
_ANGLE_ADDRESS = re.compile(r"<([^<>]*)>")
_ANY_ADDRESS = re.compile(r"[^\s@]+@[A-Za-z0-9.-]+")


@attrs.frozen
class Fields:
    recipients: frozenset[Address]
    expires: int


class _Parser(PushMultipartParser):
    """Refuses a bare LF in the framing, where the library would move bytes to another part."""

    def __init__(self, boundary: str) -> None:
        super().__init__(boundary, max_segment_count=MAX_PARTS)
        self._bare_delimiter = b"\n--" + self.boundary
        # Without a header behind it, such a delimiter is content like any other (RFC 2046, 5.1.1).
        self._lost_part = re.compile(re.escape(self._bare_delimiter) + rb"\r?\n(?i:content-)")
        self._reach = len(self._bare_delimiter + b"\r\ncontent-")
        self._tail = b""

    def _on_segment_headerline(self, line: bytes) -> None:
        if b"\n" in line:
            raise ParserError("a part's header ends with LF instead of CRLF")
        self._tail = b""
        super()._on_segment_headerline(line)

    def _on_segment_payload(self, chunk: bytes) -> bytes:
        for data in (self._tail + chunk[: self._reach], chunk):
            if self._bare_delimiter in data and self._lost_part.search(data):
                raise ParserError("a part ends with LF instead of CRLF")
        self._tail = (self._tail + chunk[-self._reach :])[-self._reach :]
        return super()._on_segment_payload(chunk)


class UploadForm:
    """Refuses with 400 as soon as it can, naming the field."""

    def __init__(self, content_type: str, max_recipients: int) -> None:
        kind, options = parse_options_header(content_type)
        if kind != "multipart/form-data" or not 0 < len(options.get("boundary", "")) <= 200:
            raise HTTPError(400, "Content-Type must be multipart/form-data with a boundary")
        self.size = 0
        """Of the attachment so far."""
        self._parser = _Parser(options["boundary"])
        self._max_recipients = max_recipients
        self._received = 0
        self._name = ""
        self._value = bytearray()
        self._seen: set[str] = set()
        self._recipients: set[Address] = set()
        self._expires = 0

    def feed(self, block: bytes) -> bytes:
        """The bytes of the attachment that this block holds."""
        content = []
        try:
            for event in self._parser.parse(block):
                if isinstance(event, MultipartSegment):
                    self._begin(event.name or "")
                elif event is None:
                    self._end()
                elif self._name == "attachment":
                    content.append(event)
                else:
                    self._value += event
        except MultipartError as error:
            raise HTTPError(400, f"the multipart body is malformed: {error.args[0]}") from None
        data = b"".join(content)
        self._received += len(block)
        self.size += len(data)
        if self._received - self.size > MAX_OVERHEAD:
            raise HTTPError(400, f"the fields beside attachment take over {MAX_OVERHEAD} bytes")
        return data

    def finish(self) -> Fields:
        self.feed(b"")
        for name in ("messageID", "recipients", "expires", "attachment"):
            if name.lower() not in self._seen:
                raise HTTPError(400, f"{name} is missing")
        if not self._recipients:
            raise HTTPError(400, "recipients holds no KIM address")
        if not self.size:
            raise HTTPError(400, "attachment is empty")
        return Fields(frozenset(self._recipients), self._expires)

    def _begin(self, name: str) -> None:
        self._name = name.lower().removesuffix("[]")
        if self._name in self._seen and self._name in ("attachment", "expires", "messageid"):
            raise HTTPError(400, f"{self._name.replace('id', 'ID')} is given twice")
        self._seen.add(self._name)

    def _end(self) -> None:
        raw, self._value = self._value.strip(), bytearray()
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("latin-1")
        if self._name == "messageid" and not text:
            raise HTTPError(400, "messageID is empty")
        if self._name == "expires":
            if (expires := parse_date(text)) is None:
                raise HTTPError(400, "expires is no date like Mon, 15 Aug 2027 15:52:01 +0000")
            self._expires = expires
        if self._name == "recipients":
            self._recipients |= _addresses(text)
            if len(self._recipients) > self._max_recipients:
                raise HTTPError(400, f"recipients holds over {self._max_recipients} addresses")


def _addresses(text: str) -> set[Address]:
    """From a list as in a mail's header, or as in JSON."""
    found, unnamed = set(), False
    for member in re.split(r"[,;]", _DISPLAY_NAME.sub("", text)):
        named = _ANGLE_ADDRESS.search(member)
        if named and "@" in member[named.end() :].partition("(")[0]:
            raise HTTPError(400, "recipients: a comma is missing between two addresses")
        candidate = (named[1] if named else member).strip(' \t\r\n"[]')
        if not named and "@" not in candidate:
            unnamed |= bool(candidate)  # the first half of `Müller, Anna <a@b>`, or else a fault
            continue
        if unnamed and not named:
            break
        unnamed = False
        try:
            found.add(Address.parse(candidate))
        except AddressError as error:
            # A mail's header may also name people outside the TI, whom the mail never reaches.
            if ".kim.telematik" in candidate.lower() or not _ANY_ADDRESS.fullmatch(candidate):
                raise HTTPError(400, f"recipients: {error}") from None
    if unnamed:
        raise HTTPError(400, "recipients: an entry is no address")
    return found
