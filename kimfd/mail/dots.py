"""Mail on the wire of SMTP and POP3: dot-stuffed lines, ended by a lone dot.

Everything here works on whole blocks, wherever they were cut. Base64 has no dot, so most blocks
need only a search for that one byte.
"""

CRLF = b"\r\n"
_LF = ord("\n")
_HEADER_SIZE = 2048
_TERMINATOR = b"\r\n.\r\n"
_TERMINATOR_STARTS = (b"\r\n.\r", b"\r\n.", b"\r\n", b"\r")


def normalise_line_ends(data: bytes) -> bytes:
    """Turn each bare CR and each bare LF into CRLF (RFC 5321, 2.3.8)."""
    # Searches for one byte are several times as fast as searches for two.
    if data.replace(b"\r", b"").replace(b"\n", CRLF) == data:
        return data
    return data.replace(CRLF, b"\n").replace(b"\r", b"\n").replace(b"\n", CRLF)


def _first_line_with_a_dot(data: bytes) -> int:
    """Like a search for LF and dot, but quick where all dots are in a header or at the end."""
    place = data.find(b".", 1)
    if place > 0 and data[place - 1] != _LF:
        if (found := data.find(b"\n.", place, place + _HEADER_SIZE)) >= 0:
            return found
        place = data.find(b".", place + _HEADER_SIZE)
    return data.find(b"\n.", place - 1) if place > 0 else -1


class DataDecoder:
    """Turns what follows SMTP's DATA command into the mail (RFC 5321, 4.5.2)."""

    def __init__(self) -> None:
        self.done = False
        self.rest = b""
        """What followed the terminator."""
        # The line end of the DATA command lets the first line be treated like any other.
        self._held = CRLF
        self._started = False

    def feed(self, block: bytes) -> bytes:
        """The next part of the mail. Bytes that may begin the terminator are held back."""
        if self.done:
            self.rest += block
            return b""
        data = self._up_to_terminator(self._held + block)
        if _first_line_with_a_dot(data) >= 0:
            data = data.replace(b"\r\n.", CRLF)
        if data and not self._started:
            self._started = True
            data = data.removeprefix(CRLF)
        return normalise_line_ends(data)

    def _up_to_terminator(self, data: bytes) -> bytes:
        # RFC 5321, 4.1.1.4: a dot beside a bare CR or LF does not end the mail.
        first = _first_line_with_a_dot(data)
        if first >= 0 and (end := data.find(_TERMINATOR, max(0, first - 1))) >= 0:
            self.done = True
            self.rest = data[end + len(_TERMINATOR) :]
            return data[: end + len(CRLF)]
        self._held = next(filter(data.endswith, _TERMINATOR_STARTS), b"")
        return data.removesuffix(self._held)


class DotStuffer:
    """Turns a mail into the data of RETR, TOP or DATA (RFC 1939, 3; RFC 5321, 4.5.2)."""

    def __init__(self) -> None:
        self._tail = CRLF

    def feed(self, block: bytes) -> bytes:
        at_line_start = self._tail.endswith(b"\n")
        self._tail = (self._tail + block[-2:])[-2:]
        stuffed = block if _first_line_with_a_dot(block) < 0 else block.replace(b"\n.", b"\n..")
        return b"." + stuffed if at_line_start and block.startswith(b".") else stuffed

    def finish(self) -> bytes:
        """The terminator, after a line end if the mail lacks its last one."""
        return b".\r\n" if self._tail == CRLF else _TERMINATOR


class TopFilter:
    """Passes the header, the blank line and the first lines of the body (RFC 1939, 7)."""

    def __init__(self, body_lines: int) -> None:
        self.done = False
        self._lines_left = body_lines
        self._in_header = True
        self._tail = b"\n"

    def feed(self, block: bytes) -> bytes:
        if self.done:
            return b""
        body_start = self._find_body(block) if self._in_header else 0
        if self._in_header:
            return block
        lines = block.count(b"\n", body_start)
        if lines < self._lines_left:
            self._lines_left -= lines
            return block
        self.done = True
        unwanted = block[body_start:].split(b"\n", self._lines_left)[-1]
        return block.removesuffix(unwanted)

    def _find_body(self, block: bytes) -> int:
        data = self._tail + block
        self._tail = data[-2:]
        _, blank_line, body = data.partition(b"\n\r\n")
        self._in_header = not blank_line
        return len(block) - len(body)
