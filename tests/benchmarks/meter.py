"""CPU time and memory of process trees, from /proc."""

import os
import re
import threading
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

_TICK = 1 / os.sysconf("SC_CLK_TCK")
_SAMPLE_INTERVAL = 0.25


def tree(roots):
    """The roots and their descendants, each with the CPU seconds of the children it has reaped."""
    children, reaped = defaultdict(list), {}
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:
            fields = file.read().rpartition(b")")[2].split()
            children[int(fields[1])].append(pid)
            reaped[pid] = (int(fields[13]) + int(fields[14])) * _TICK
    found = list(roots)
    for pid in found:
        assert pid in reaped, f"process {pid} has ended"
        found += children[pid]
    return {pid: reaped[pid] for pid in found}


def cpu_seconds(roots):
    """User and system time. It is exact for living processes, and in ticks for ended ones."""
    while True:
        members = tree(roots)
        with suppress(OSError):  # one was reaped meanwhile, and its time is now its parent's
            return sum(time.clock_gettime(_cpu_clock(pid)) + members[pid] for pid in members)


def _cpu_clock(pid):
    """What clock_getcpuclockid(3) returns on Linux. It covers ended threads too."""
    return ~pid << 3 | 2


def memory(roots):
    """In bytes, as PSS, so that pages which the processes share count once."""
    total = 0
    for pid in tree(roots):
        with suppress(OSError):
            found = re.search(r"^Pss:\s*(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.M)
            total += int(found[1]) * 1024 if found else 0
    return total


class Meter:
    """Leaves `cpu` and `peak_memory` of its `with` block."""

    def __init__(self, roots):
        self._roots = roots
        self._done = threading.Event()
        self._sampler = threading.Thread(target=self._sample, daemon=True)
        self.cpu = self.peak_memory = 0

    def __enter__(self):
        self._before = cpu_seconds(self._roots)
        self._sampler.start()
        return self

    def __exit__(self, kind, *_):
        self._done.set()
        self._sampler.join()
        if kind is None:
            self.cpu = cpu_seconds(self._roots) - self._before

    def _sample(self):
        done = False
        while not done:
            done = self._done.wait(_SAMPLE_INTERVAL)
            self.peak_memory = max(self.peak_memory, memory(self._roots))
