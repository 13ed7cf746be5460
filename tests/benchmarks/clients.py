"""The load's clients. They cost little, and check every answer."""

import base64
import functools
import random

from tests.benchmarks.wire import BLOCK, LOOPBACK, Wire, check
from tests.support import mails
from tests.support.web import Answer

PATTERN = random.Random(0).randbytes(BLOCK)


def filler(size):
    for start in range(0, size, BLOCK):
        yield PATTERN[: size - start]


@functools.lru_cache(maxsize=32)
def mail_body(sender, recipient, size):
    """About `size` bytes that meet the profile, and the final dot. Base64 needs no stuffing."""
    content = size * mails.LINE_BYTES // mails.LINE_LENGTH
    return mails.kim_mail(sender, recipient, size=content).partition(b"\r\n\r\n")[2] + b".\r\n"


class SMTP(Wire):
    def greet(self):
        self._expect(b"220")
        self._ask("EHLO desk.example.org", b"250")

    def log_in(self, account):
        self.greet()
        secret = base64.b64encode(f"\0{account['address']}\0{account['password']}".encode())
        self._ask(f"AUTH PLAIN {secret.decode()}", b"235")

    def submit(self, sender, recipient, size):
        self.send_mail(sender, recipient, mail_body(sender, recipient, size))

    def send_mail(self, sender, recipient, body):
        self._ask(f"MAIL FROM:<{sender}>", b"250")
        self._ask(f"RCPT TO:<{recipient}>", b"250")
        self._ask("DATA", b"354")
        self.send(mails.kim_header(sender, recipient))
        self.send(body)
        self._expect(b"250")

    def quit(self):
        self._ask("QUIT", b"221")

    def _ask(self, command, code):
        self.send(f"{command}\r\n".encode())
        self._expect(code)

    def _expect(self, code):
        while (line := self.line())[3:4] == b"-":
            pass
        check(line.startswith(code), line)


class POP3(Wire):
    def log_in(self, account):
        self._expect()
        self._ask(f"USER {account['address']}")
        self._ask(f"PASS {account['password']}")

    def count(self):
        return int(self._ask("STAT").split()[1])

    def lines(self, command):
        self._ask(command)
        return self.dotted().count(b"\n") - 1

    def fetch(self, number, body):
        self._ask(f"RETR {number}")
        check(self.dotted().endswith(body), "the mail has changed")

    def take(self, number, body):
        self.fetch(number, body)
        self._ask(f"DELE {number}")

    def quit(self):
        self._ask("QUIT")

    def _ask(self, command):
        self.send(f"{command}\r\n".encode())
        return self._expect()

    def _expect(self):
        line = self.line()
        check(line.startswith(b"+OK"), line)
        return line


class HTTP(Wire):
    def ask(self, method, path, fields, blocks=(), size=0):
        """Returns the status, the fields and the body's blocks, which must all be read."""
        fields = {"Host": LOOPBACK, **fields, **({"Content-Length": size} if size else {})}
        lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
        blocks = iter(blocks)
        self.send(f"{method} {path} HTTP/1.1\r\n{lines}\r\n".encode() + next(blocks, b""))
        for block in blocks:
            self.send(block)
        first, found = self.http_head()
        return int(first.split()[1]), found, self.http_body(found)

    def call(self, method, path, fields, blocks=(), size=0):
        status, found, body = self.ask(method, path, fields, blocks, size)
        return Answer(status, found, b"".join(body))

    def post(self, path, body, fields):
        return self.call("POST", path, fields, [body], len(body))


def check_filler(blocks, size):
    seen = 0
    for block in blocks:
        start = seen % BLOCK
        first, rest = block[: BLOCK - start], block[BLOCK - start :]
        check(PATTERN.startswith(first, start) and PATTERN.startswith(rest), "changed", seen)
        seen += len(block)
    check(seen == size, "wrong size", seen, size)
