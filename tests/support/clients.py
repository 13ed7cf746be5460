"""Clients on Python's own `ssl`, which shares no code with the server's TLS."""

import base64
import re
import socket
import ssl
import subprocess

from twisted.internet.threads import deferToThread

from tests.support.needs import program

TIMEOUT = 60


def tls_context(ca, identity=None):
    context = ssl.create_default_context(cafile=ca)
    if identity is not None:
        context.load_cert_chain(identity.cert, identity.key)
    return context


def run(*command, typed=b""):
    """Run a program in a thread. The result has both of its outputs in `stdout`."""
    return deferToThread(
        subprocess.run,
        list(map(str, command)),
        input=typed,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        timeout=TIMEOUT,
    )


async def s_client(port, ca, identity, *options, typed=b"quit\r\n"):
    """What `openssl s_client` prints for one visit."""
    result = await run(
        *(program("openssl"), "s_client", "-connect", f"127.0.0.1:{port}", "-CAfile", ca),
        *("-cert", identity.cert, "-key", identity.key, *options),
        *(["-ign_eof"] if typed.startswith(b"quit") else []),
        typed=typed,
    )
    return result.stdout.decode("latin-1")


def stuffed(mail):
    """A mail as it follows DATA."""
    mail = re.sub(rb"(^|\r\n)\.", rb"\1..", mail)
    return mail + (b"" if mail.endswith(b"\r\n") else b"\r\n") + b".\r\n"


def plain(user, password, acting_as=""):
    return base64.b64encode(f"{acting_as}\0{user}\0{password}".encode()).decode()


def without_trace(fetched):
    """The mail as it was sent, after one Return-Path and one Received."""
    match = re.match(rb"Return-Path: <.*>\r\nReceived: .*\r\n(\t.*\r\n)*", fetched)
    assert match, fetched[:200]
    return fetched[match.end() :]


class Client:
    """Each step blocks in a thread, so the server under test can share the process."""

    def __init__(self, sock):
        self.socket = sock
        self.file = sock.makefile("rb")

    @classmethod
    async def connect(cls, port, context, session=None, source="127.0.0.1"):
        def connect():
            tcp = socket.create_connection(("127.0.0.1", port), TIMEOUT, (source, 0))
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return context.wrap_socket(tcp, server_hostname="localhost", session=session)

        return cls(await deferToThread(connect))

    def close(self):
        self.file.close()
        self.socket.close()

    async def write(self, *packets):
        await deferToThread(lambda: [self.socket.sendall(packet) for packet in packets])

    async def reply(self):
        """The next reply; empty once the server has hung up."""
        return (await deferToThread(self._reply)).decode("latin-1").removesuffix("\r\n")

    async def say(self, line):
        await self.write((line.encode() if isinstance(line, str) else line) + b"\r\n")
        return await self.reply()

    async def expect(self, line, start):
        reply = await self.say(line)
        assert reply.startswith(start), f"{line!r} got {reply!r}"
        return reply

    def _line(self):
        try:
            return self.file.readline()
        except (ConnectionResetError, ssl.SSLEOFError):
            return b""

    def _reply(self):
        return self._line()


class SMTPClient(Client):
    async def log_in(self, user, password):
        await self.expect("EHLO desk", "250")
        await self.expect(f"AUTH PLAIN {plain(user, password)}", "235")

    async def start(self, sender, *recipients, options="", notify=""):
        await self.expect(f"MAIL FROM:<{sender}> {options}", "250")
        for recipient in recipients:
            await self.expect(f"RCPT TO:<{recipient}> {notify and 'NOTIFY=' + notify}", "250")
        await self.expect("DATA", "354")

    async def send(self, mail, sender, *recipients, **parameters):
        """The reply to the end of the mail."""
        await self.start(sender, *recipients, **parameters)
        await self.write(stuffed(mail))
        return await self.reply()

    def _reply(self):
        lines = [self._line()]
        while lines[-1][3:4] == b"-":
            lines.append(self._line())
        return b"".join(lines)


class POP3Client(Client):
    async def log_in(self, user, password):
        await self.expect(f"USER {user}", "+OK")
        await self.expect(f"PASS {password}", "+OK")

    async def lines(self):
        """The rest of a multi-line reply, as it is on the wire."""

        def read():
            while (line := self._line()) != b".\r\n":
                assert line, "the connection ended inside a reply"
                yield line

        return await deferToThread(lambda: list(read()))

    async def text(self, command):
        await self.expect(command, "+OK")
        return b"".join(line.removeprefix(b".") for line in await self.lines())

    async def count(self):
        return int((await self.expect("STAT", "+OK")).split()[1])

    async def take_all(self):
        """Fetch and delete every mail, and quit."""
        mails = []
        for number in range(1, await self.count() + 1):
            mails.append(await self.text(f"RETR {number}"))
            await self.expect(f"DELE {number}", "+OK")
        await self.expect("QUIT", "+OK")
        self.close()
        return mails
