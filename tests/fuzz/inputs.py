"""Turn the fuzzer's bytes into long input and into blocks, the same way on each run."""

import random
import re
import zlib

from tests.support.mails import cut_at, in_blocks

_RUN = re.compile(rb"\xfe(.)(.)", re.S)


def run_of(byte, length):
    """What `stretched` turns into `length` times `byte`. It is a multiple of 32."""
    return b"\xfe" + byte + bytes([length // 32])


def stretched(data):
    """Three bytes can stand for a run of up to 8 KB, so that short input reaches far limits."""
    return _RUN.sub(lambda run: run[1] * (32 * run[2][0]), data, count=6)


def cuttings(data):
    """A few ways to cut `data`, none with an empty block."""
    chance = random.Random(zlib.crc32(data))
    marks = [found.start() for found in re.finditer(rb"[\r\n.=]", data[:20_000])] or [0]
    near_marks = [chance.choice(marks) + chance.randrange(2) for _ in range(4)]
    yield list(filter(None, cut_at(data, near_marks)))
    yield in_blocks(data, len(data) // 48 + chance.randint(1, 3))


def however_cut(read, data):
    """What `read` makes of a list of blocks, which must not depend on the cuts."""
    whole = read([data] if data else [])
    for blocks in cuttings(data):
        assert (found := read(blocks)) == whole, (found, whole, list(map(len, blocks)))
    return whole


def is_one_line(text):
    return text.isascii() and text.isprintable()
