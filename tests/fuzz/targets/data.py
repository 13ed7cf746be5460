"""The DATA stream, dot-stuffing and TOP: as if read line by line, however they are cut."""

import re

from kimfd.mail.dots import DataDecoder, DotStuffer, TopFilter
from tests.fuzz.inputs import however_cut, run_of, stretched

WATCHED = ("kimfd.mail.dots",)
WORDS = (b"\r\n", b"\r\n.", b"\r\n.\r\n", b"\n.\n", b"x.", run_of(b"x", 2016), run_of(b"x", 2048))
OUTCOMES = {"ended", "open"}


def seeds():
    # The search for dots changes its ways 2048 bytes after the first one.
    far = [
        b"a.b" + run_of(b"x", 2016) + b"y" * gap + rest
        for gap in range(24, 36)
        for rest in (b"\r\n.\r\nQUIT\r\n", b"\r\n..\r\nc." + run_of(b"x", 4096) + b"\r\n.\r\n")
    ]
    return [b"A: b\r\n\r\n..a\r\n1\n.\n2\r.\r\n.\r\nQUIT", b".\r\n", b"no end\r\n.\r", *far]


def check(data):
    wire = stretched(data)
    _, ended, _ = however_cut(_decode, wire)
    assert ended == (b"." in wire.split(b"\r\n")[:-1])
    wire += b"\r\n.\r\n"
    lines = wire.split(b"\r\n")
    end = lines.index(b".")
    mail = b"".join(
        re.sub(rb"[\r\n]", b"\r\n", line.removeprefix(b".")) + b"\r\n" for line in lines[:end]
    )
    assert however_cut(_decode, wire) == (mail, True, b"\r\n".join(lines[end + 1 :]))

    lines = mail.splitlines(True)
    stuffed = b"".join(b"." * line.startswith(b".") + line for line in lines) + b".\r\n"
    assert however_cut(_stuff, mail) == stuffed
    assert _decode([stuffed]) == (mail, True, b"")

    count = len(data) % 4
    top = b"".join(lines[: [*lines, b"\r\n"].index(b"\r\n") + 1 + count])
    assert however_cut(lambda blocks: b"".join(map(TopFilter(count).feed, blocks)), mail) == top
    return "ended" if ended else "open"


def _decode(blocks):
    decoder = DataDecoder()
    return b"".join(map(decoder.feed, blocks)), decoder.done, decoder.rest


def _stuff(blocks):
    stuffer = DotStuffer()
    return b"".join(map(stuffer.feed, blocks)) + stuffer.finish()
