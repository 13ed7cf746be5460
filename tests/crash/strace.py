"""The system calls of a real process, with when each began and ended."""

import re

import attrs

from tests.support.needs import program

SYNCS = "fsync,fdatasync"
_TRACED = f"{SYNCS},write,pwrite64,sendto,sendmsg,link,linkat"
_LINE = re.compile(r"(\d+) +([\d.]+) (?:<\.\.\. \w+ resumed>)?(.*)")
_CALL = re.compile(r"(\w+)\((.*) = \d+[^<]* <([\d.]+)>")
_UNFINISHED = "<unfinished ...>"


@attrs.frozen
class Call:
    name: str
    arguments: str = attrs.field(repr=lambda text: text[:150])
    began: float
    ended: float


def command(file, *options):
    """To be put in front of the program. It shows paths, addresses and whole pages of the index."""
    shown = ("-ttt", "-T", "-yy", "-s", "4096", "-e", f"trace={_TRACED}")
    return [program("strace"), "-f", "--seccomp-bpf", "-o", file, *shown, *options]


def calls(file):
    """Those that have succeeded, by their beginning."""
    found, open_calls = [], {}
    for match in filter(None, map(_LINE.match, file.read_text("latin-1").splitlines())):
        thread, began, text = match[1], float(match[2]), match[3]
        if text.endswith(_UNFINISHED):
            open_calls[thread] = began, text.removesuffix(_UNFINISHED)
            continue
        began, start = open_calls.pop(thread, (began, ""))
        if call := _CALL.fullmatch(start + text):
            found.append(Call(call[1], call[2], began, began + float(call[3])))
    return sorted(found, key=lambda call: call.began)
