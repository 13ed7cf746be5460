"""The one kind of TLS that every benchmark speaks, on blocking sockets."""

import socket
import ssl

LOOPBACK = "127.0.0.1"
SUITE = "ECDHE-RSA-AES128-GCM-SHA256"
CURVE = "prime256v1"
TIMEOUT = 120
BLOCK = 2**20

_END = b"\r\n.\r\n"


class WrongAnswer(Exception):
    pass


def check(condition, *details):
    if not condition:
        raise WrongAnswer(*details)


def context(ca, identity=None, *, server=False):
    """`identity` is a pair of paths, certificate first."""
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server else ssl.PROTOCOL_TLS_CLIENT)
    made.minimum_version = made.maximum_version = ssl.TLSVersion.TLSv1_2
    made.set_ciphers(SUITE)
    made.set_ecdh_curve(CURVE)
    made.options |= ssl.OP_NO_TICKET
    made.verify_mode = ssl.CERT_REQUIRED
    made.load_verify_locations(ca)
    if identity:
        made.load_cert_chain(*identity)
    return made


class Wire:
    """One connection after a full handshake."""

    def __init__(self, plain, tls, **options):
        plain.settimeout(TIMEOUT)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = tls.wrap_socket(plain, **options)
        self._reader = self._socket.makefile("rb", 2**16)
        self.send = self._socket.sendall
        check(not self._socket.session_reused, "a TLS session was resumed")

    @classmethod
    def to(cls, port, tls):
        return cls(socket.create_connection((LOOPBACK, port)), tls, server_hostname=LOOPBACK)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._reader.close()
        self._socket.close()

    def line(self):
        line = self._reader.readline(2**16)
        if not line:
            raise ConnectionError("the other side has closed the connection")
        return line

    def exactly(self, size):
        data = self._reader.read(size)
        check(len(data) == size, "cut short", len(data), size)
        return data

    def blocks(self, size):
        for start in range(0, size, BLOCK):
            yield self.exactly(min(BLOCK, size - start))

    def dotted(self):
        """A mail with its final dot. A command that is pipelined behind it stays unread."""
        data = bytearray()
        while True:
            seen = len(data)
            data += self._reader.peek()
            check(len(data) > seen, "cut short", seen)
            # Base64 has no dot, and one byte is found much faster than five.
            dot = data.find(b".", max(0, seen - 2))
            end = data.find(_END, max(0, dot - 2)) if dot >= 0 else -1
            if end >= 0:
                del data[end + len(_END) :]
            self._reader.read(len(data) - seen)
            if end >= 0:
                return data

    def http_head(self):
        """The first line, and the fields by their names in lower case."""
        first, fields = self.line(), {}
        while line := self.line().strip():
            name, _, value = line.decode().partition(":")
            fields[name.lower()] = value.strip()
        return first, fields

    def http_body(self, fields):
        if fields.get("transfer-encoding") != "chunked":
            yield from self.blocks(int(fields.get("content-length", 0)))
            return
        while size := int(self.line(), 16):
            yield from self.blocks(size)
            self.line()
        self.line()
