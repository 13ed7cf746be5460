"""The verdict on a whole mail: its size first, then its header, then its body."""

import re

from kimfd.mail.dots import CRLF
from kimfd.mail.headers import Headers
from kimfd.mail.profile.cms import CmsCheck
from kimfd.mail.profile.faults import BodyError, Fault, Violation
from kimfd.mail.profile.fields import check_fields, is_automatic, is_error_mail
from kimfd.mail.profile.transfer import Base64Decoder

_WHOLE_FIELDS = re.compile(rb".*\r\n(?=[^ \t])", re.DOTALL)


class ProfileCheck:
    """Takes a mail with CRLF line ends in blocks. How they are cut does not change the verdict."""

    def __init__(
        self, *, max_size: int, max_header_size: int, from_provider: bool, null_sender: bool
    ) -> None:
        self.size = 0
        self.headers = Headers.parse(b"")
        """Valid after `finish`. Of an oversized header, it holds the whole fields that fit."""
        self._max_size = max_size
        self._max_header_size = max_header_size
        self._may_be_automatic = from_provider and null_sender
        self._start: bytearray | None = bytearray()
        """The start of the mail, until the header has been judged."""
        self._body: _BodyCheck | None = None
        self._violation: Violation | None = None

    @property
    def doomed(self) -> bool:
        """Whether the mail will be refused, whatever follows."""
        return self._verdict() is not None

    def feed(self, block: bytes) -> None:
        self.size += len(block)
        if self._start is not None:
            self._collect_header(self._start, block)
        elif self._body and self.size <= self._max_size:
            self._body.feed(block)

    def finish(self) -> Violation | None:
        if self._start is not None:
            self._end_header(bytes(self._start))
        if self._body:
            self._body.finish()
        return self._verdict()

    def _verdict(self) -> Violation | None:
        if self.size > self._max_size:
            return Violation(Fault.TOO_LARGE, f"the mail is larger than {self._max_size} bytes")
        return self._body.violation if self._body else self._violation

    def _collect_header(self, start: bytearray, block: bytes) -> None:
        searched = max(0, len(start) - 3)
        start += block
        window = self._max_header_size + len(CRLF)
        end = start.find(CRLF * 2, searched, window)
        if end >= 0:
            self._end_header(bytes(start[: end + 2]))
            if self._body:
                self._body.feed(bytes(start[end + 4 :]))
        elif len(start) >= window:
            self._end_header(bytes(start[:window]))

    def _end_header(self, header: bytes) -> None:
        """Judge what precedes the blank line, or as much of it as shows that it is too large."""
        self._start = None
        self.headers = headers = Headers.parse(header)
        stray = header[len(headers.raw) :]
        # A stray line ends the header, however far away the blank line is.
        if len(header) > self._max_header_size and CRLF not in stray:
            self._refuse_oversized(header)
        elif stray or not self._may_be_unencrypted(headers):
            self._violation = check_fields(headers)
            if stray and not self._violation:
                self._violation = Violation(Fault.PROFILE, "a line of the header is no field")
            if not self._violation:
                self._body = _BodyCheck()

    def _refuse_oversized(self, header: bytes) -> None:
        limit = self._max_header_size
        fitting = _WHOLE_FIELDS.match(header[: limit + 1])
        self.headers = Headers.parse(fitting[0] if fitting else b"")
        self._violation = Violation(Fault.TOO_LARGE, f"the header is larger than {limit} bytes")

    def _may_be_unencrypted(self, headers: Headers) -> bool:
        # A_2146-03 exempts the error mails of client modules and the mails that servers generate.
        return is_error_mail(headers) or (self._may_be_automatic and is_automatic(headers))


class _BodyCheck:
    """Base64 around CMS.

    Bad base64 outranks bad CMS wherever it comes, or the cause would depend on whether the two
    fall into the same block.
    """

    def __init__(self) -> None:
        self.violation: Violation | None = None
        self._base64: Base64Decoder | None = Base64Decoder()
        self._cms = CmsCheck()

    def feed(self, block: bytes) -> None:
        self._check(block, last=False)

    def finish(self) -> None:
        self._check(b"", last=True)

    def _check(self, block: bytes, *, last: bool) -> None:
        if self._base64 is None:
            return
        try:
            data = self._base64.finish() if last else self._base64.feed(block)
        except BodyError as error:
            self._base64 = None
            self.violation = Violation(Fault.PROFILE, str(error))
        if self.violation:
            return
        try:
            self._cms.feed(data)
            if last:
                self._cms.finish()
        except BodyError as error:
            self.violation = Violation(Fault.PROFILE, str(error))
