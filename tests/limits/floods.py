"""Send far more than a server takes, and listen meanwhile."""

import itertools
import re
import select
import socket
import ssl

from twisted.internet.threads import deferToThread

from tests.limits.capped import MB
from tests.support.clients import TIMEOUT

FLOOD = 1024 * MB
"""Never sent in full to a server that keeps its limits."""
SLACK = 48 * MB
"""What may be sent past a limit: the 16 MB that a server reads on, and the kernel's buffers."""

_BLOCK = 64 * 1024


def repeated(unit, total=FLOOD):
    block = unit * max(1, _BLOCK // len(unit))
    return itertools.repeat(block, total // len(block))


def chunked(*parts):
    for block in itertools.chain(*parts):
        yield b"%x\r\n%s\r\n" % (len(block), block)


def head(method, path, fields):
    """Of a request with a chunked body, unless `fields` give a length."""
    framing = {} if "Content-Length" in fields else {"Transfer-Encoding": "chunked"}
    lines = (f"{name}: {value}\r\n" for name, value in (framing | fields).items())
    return f"{method} {path} HTTP/1.1\r\nHost: localhost\r\n{''.join(lines)}\r\n".encode()


def statuses(heard):
    return [int(status) for status in re.findall(rb"HTTP/1\.1 (\d{3}) ", heard)]


def connect(case, port, context=None):
    connected = socket.create_connection(("127.0.0.1", port), TIMEOUT)
    if context:
        connected = context.wrap_socket(connected, server_hostname="localhost")
    case.addCleanup(connected.close)
    return connected


def flood(connected, *parts, limit=0):
    """All that the server says. It must hang up within `SLACK` of `limit`."""
    return deferToThread(_flood, connected, itertools.chain(*parts), limit + SLACK)


def _flood(connected, blocks, most):
    connected.setblocking(False)
    heard, sent, rest = bytearray(), 0, next(blocks)
    while True:
        ready = select.select([connected], [connected] if rest else [], [], TIMEOUT)
        assert any(ready), f"the server neither reads nor hangs up, after {heard[-200:]}"
        try:
            while data := connected.recv(_BLOCK):
                heard += data
            return bytes(heard)
        except (BlockingIOError, ssl.SSLWantReadError):
            pass
        except OSError:
            return bytes(heard)
        try:
            count = connected.send(rest) if rest else 0
        except (BlockingIOError, ssl.SSLWantWriteError):
            continue
        except OSError:
            rest = b""
            continue
        sent, rest = sent + count, rest and (rest[count:] or next(blocks, b""))
        assert sent < most, f"the server reads on, after {heard[-200:]}"
