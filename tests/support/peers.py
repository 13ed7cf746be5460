"""Another provider's SMTP server, on Python's ssl, that answers as the test tells it."""

import re
import socketserver
import ssl
import threading
from contextlib import suppress

from kimfd.sandbox import identities
from tests.support.hosts import OTHER_DOMAIN, pki

HANG, CLOSE = object(), object()


class Peer(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, case, identity=None, address=("127.0.0.1", 0)):
        super().__init__(address, _Session)
        self.port = self.server_address[1]
        self.replies = {}
        """By the start of a command; also "greeting", "content" (after 354) and "." (its end)."""
        self.commands, self.mails, self.sessions = [], [], 0
        self.hanging, self.released = threading.Event(), threading.Event()
        self.show(identity or identities.server(pki(), OTHER_DOMAIN, "rsa"))
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        case.addCleanup(self.stop)

    def show(self, identity):
        self.context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=pki().ca_bundle)
        self.context.verify_mode = ssl.CERT_REQUIRED
        self.context.load_cert_chain(identity.cert, identity.key)

    def stop(self):
        self.released.set()
        self.shutdown()
        self.server_close()

    @property
    def route(self):
        return {"host": "127.0.0.1", "port": self.port}

    @property
    def recipients(self):
        return [address for recipients, _ in self.mails for address in recipients]


class _Session(socketserver.BaseRequestHandler):
    def handle(self):
        with suppress(OSError), self.server.context.wrap_socket(self.request, True) as self.tls:
            self.server.sessions += 1
            with self.tls.makefile("rb") as lines:
                self.converse(lines)

    def answer(self, step, usual):
        chosen = (reply for start, reply in self.server.replies.items() if step.startswith(start))
        reply = next(chosen, usual)
        if reply is HANG:
            self.server.hanging.set()
            self.server.released.wait(60)
            reply = usual
        if reply is CLOSE:
            raise ConnectionError
        if reply:
            self.tls.sendall(reply.encode("latin-1") + b"\r\n")
        return reply

    def converse(self, lines):
        self.answer("greeting", "220 peer")
        recipients = []
        for line in lines:
            command = line.decode().rstrip()
            self.server.commands.append(command)
            if command.startswith("EHLO"):
                self.answer(command, "250-peer\r\n250-PIPELINING\r\n250-8BITMIME\r\n250 DSN")
            elif command != "DATA":
                recipients = [] if command.startswith("MAIL") else recipients
                if self.answer(command, "250 2.0.0 fine")[0] == "2" and command.startswith("RCPT"):
                    recipients.append(re.search("<(.*?)>", command)[1])
            elif self.answer(command, "354 go on").startswith("354"):
                self.answer("content", "")
                content = []
                while (line := lines.readline()) != b".\r\n":
                    if not line:
                        return
                    content.append(line.removeprefix(b"."))
                if self.server.replies.get(".") in (None, HANG):
                    self.server.mails.append((recipients, b"".join(content)))
                self.answer(".", "250 2.0.0 taken")
