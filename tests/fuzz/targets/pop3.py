"""POP3 commands: the replies and the deletions are those of a naive model."""

import base64
import contextlib
import io
import re
from types import SimpleNamespace

from kimfd.mail.dialogue import MAX_LINE
from kimfd.mail.pop3 import POP3Server
from kimfd.meter import Meter
from tests.fuzz.dialogues import PASSWORD, PLAIN, SETTINGS, USER, talk
from tests.fuzz.inputs import however_cut, run_of, stretched
from tests.support.mails import in_blocks

WATCHED = ("kimfd.mail.pop3", "kimfd.mail.dialogue", "kimfd.net.stream")
WORDS = (
    *(b"\r\n%b " % verb.encode() for verb in sorted(POP3Server.VERBS)),
    *(b" 1", b" 0", b"9" * 18, b"*\r\n", b"PLAIN", run_of(b" ", 4064)),
)
OUTCOMES = {"not logged in", "logged in", "deleted"}

_CONTENTS = {
    "a": b"A: b\r\n\r\n.\r\n..\r\nx\r\n",
    "b": b"A: b\r\n",
    "c": b".A: b\r\n\r\n\r\n.y\r\n",
}
_MAILS = {
    number: (name, b"Return-Path: <>\r\n" + content)
    for number, (name, content) in enumerate(_CONTENTS.items(), 1)
}


class _Store:
    """Also its database, and the transaction."""

    def __init__(self):
        self.database = self
        self.deleted = set()

    async def read(self, work):
        return work(self)

    write = read

    def all(self, *_):
        return [(name, "", None, name, len(content), True) for name, content in _CONTENTS.items()]

    def one(self, _sql, name):
        self.deleted.add(name)

    def __getattr__(self, _name):
        return lambda *_: None

    @contextlib.asynccontextmanager
    async def download(self, blob):
        async def blocks():
            for block in in_blocks(_CONTENTS[blob.id], 5):
                yield block

        yield blocks()


def seeds():
    work = b"STAT\r\nLIST\r\nUIDL 2\r\nTOP 1 1\r\nRETR 3\r\nDELE 1\r\nUIDL\r\nNOOP\r\n"
    return [
        b"CAPA\r\nUSER %b\r\nPASS %b\r\n%bQUIT\r\n" % (USER, PASSWORD, work),
        b"AUTH PLAIN %b\r\n%bRSET\r\nLIST 1\r\nQUIT\r\n" % (PLAIN, work),
        b"AUTH PLAIN\r\n%b\r\nretr 2\n" % PLAIN,
        b"USER x\r\nPASS y\r\n" + work,
    ]


def check(data):
    # A line without an end may be refused before it is whole, which the model does not know.
    data = stretched(data) + b"\n"
    said, deleted = however_cut(_session, data)
    model, replies = _Model(data), io.BytesIO(said)
    for status, body in model.replies():
        line = replies.readline()
        assert re.fullmatch(re.escape(status) + rb"[ -~]{0,500}\r\n", line), (status, line)
        if body is ...:
            while replies.readline() not in (b".\r\n", b""):
                pass
        elif body is not None:
            wire = b"".join(b"." * line.startswith(b".") + line for line in body) + b".\r\n"
            assert replies.read(len(wire)) == wire
    assert (replies.read(), deleted) == (b"", model.deleted)
    return "deleted" if deleted else "logged in" if model.inside else "not logged in"


def _session(blocks):
    store = _Store()
    scribe = SimpleNamespace(note=lambda _: None)
    office = SimpleNamespace(store=store, now=lambda: 0, meter=Meter(), scribe=scribe)
    return talk(lambda surroundings: POP3Server(surroundings, office), blocks), store.deleted


class _Model:
    """Each reply is the start of its first line, and its further lines; `...` stands for any."""

    def __init__(self, data):
        self.inside, self.deleted = False, set()
        self._lines = (line.removesuffix(b"\r") for line in data.split(b"\n")[:-1])
        self._user, self._left = None, dict(_MAILS)

    def replies(self):
        yield b"+OK", None
        failures = 0
        for line in self._lines:
            verb, _, rest = line.partition(b" ")
            verb = verb.upper() if len(line) <= MAX_LINE else b""
            if verb == b"QUIT":
                self.deleted = {_MAILS[number][0] for number in _MAILS.keys() - self._left.keys()}
                yield b"+OK", None
                return
            mechanism, _, initial = rest.partition(b" ")
            if verb == b"CAPA":
                reply = b"+OK", ...
            elif self.inside:
                reply = self._transaction(verb, rest)
            elif verb == b"AUTH" and mechanism.upper() == b"PLAIN":
                if not (response := _trimmed(initial)):
                    yield b"+ ", None
                    if (response := next(self._lines, None)) is None:
                        return
                reply = self._plain(response)
            else:
                reply = self._login(verb, rest)
            yield reply or (b"-ERR", None)
            failures = 0 if reply and verb == b"RETR" else failures + (not reply)
            if failures == SETTINGS.max_failed_commands:
                yield b"-ERR Too many", None
                return

    def _plain(self, response):
        with contextlib.suppress(ValueError):
            acting_as, *login = base64.b64decode(response.strip(), validate=True).split(b"\0")
            fits = len(response) <= MAX_LINE and acting_as.lower() in (b"", USER)
            self.inside = fits and login == [USER, PASSWORD]
        return self.inside and (b"+OK", None)

    def _login(self, verb, rest):
        if verb == b"USER" and _trimmed(rest):
            self._user = _trimmed(rest)
            return b"+OK", None
        if verb == b"PASS":
            self.inside, self._user = (self._user, rest) == (USER, PASSWORD), None
        return self.inside and (b"+OK", None)

    def _transaction(self, verb, rest):
        words = [word for word in (_trimmed(rest) if verb == b"TOP" else rest).split(b" ") if word]
        numbers = [int(word) if word.isdigit() and len(word) <= 18 else None for word in words]

        def listed(number):
            name, mail = self._left[number]
            return b"%d %b\r\n" % (number, name.encode() if verb == b"UIDL" else b"%d" % len(mail))

        match verb, numbers:
            case b"NOOP", _:
                return b"+OK", None
            case b"RSET", _:
                self._left = dict(_MAILS)
                return b"+OK", None
            case b"STAT", _:
                sizes = [len(mail) for _, mail in self._left.values()]
                return b"+OK %d %d" % (len(sizes), sum(sizes)), None
            case ((b"LIST" | b"UIDL"), _) if not _trimmed(rest):
                return b"+OK", list(map(listed, self._left))
            case ((b"LIST" | b"UIDL"), [number]) if number in self._left:
                return b"+OK " + listed(number).strip(), None
            case b"DELE", [number] if number in self._left:
                del self._left[number]
                return b"+OK", None
            case b"RETR", [number] if number in self._left:
                return b"+OK", self._left[number][1].splitlines(True)
            case b"TOP", [number, int(count)] if number in self._left:
                lines = self._left[number][1].splitlines(True)
                return b"+OK", lines[: [*lines, b"\r\n"].index(b"\r\n") + 1 + count]
        return None


def _trimmed(text):
    return text.decode("latin-1").strip().encode("latin-1")
