"""The results as Markdown."""

import os
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path
from statistics import median

from OpenSSL import SSL

from tests.benchmarks.rows import MB, ROWS

_FIGURES = {
    "Operations per CPU second": lambda result: result.per_cpu_second,
    "Operations per second": lambda result: result.per_second,
    "p99, ms": lambda result: result.p99 * 1000,
    "Peak memory, MB": lambda result: result.peak_memory / MB,
}
_PACKAGES = ("postfix", "dovecot-core", "nginx")


def tables(results):
    """`results` has each side's runs, by the name of the row."""
    ratios, figures = [], []
    for name, sides in results.items():
        row = ROWS[name]
        ours, peer, tls = (sides.get(side) for side in ("kimfd", "peer", "tls"))
        if ours and peer:
            cells = [_ratio(figure, ours, peer) for figure in _FIGURES.values()]
            ratios.append([row.title, row.against, *cells])
        for title, runs in (("kimfd", ours), (row.against, peer)):
            if runs:
                cells = [_spread([figure(run) for run in runs]) for figure in _FIGURES.values()]
                rate = median(run.per_second for run in runs) * row.size / MB
                share = f"{_cost(tls) / _cost(runs):.0%}" if tls and runs is ours else ""
                rest = _number(rate) if rate else "", _number(_cost(runs) * 1000), share
                figures.append([row.title, title, *cells, *rest])
    names = [name.partition(",")[0] for name in _FIGURES]
    parts = [
        "Medians, with the lowest and highest run in brackets.",
        table(["Row", "Server", *_FIGURES, "MB/s", "CPU ms each", "TLS alone"], figures),
    ]
    if ratios:
        parts += [
            "kimfd divided by its peer, run by run. For p99 and memory, less is better.",
            table(["Row", "Against", *names], ratios),
        ]
    return "\n\n".join(parts)


def hardware():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    parts = [
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}",
        f"{memory:.0f} GB",
        f"Linux {platform.release()}",
        f"Python {platform.python_version()}",
        f"Twisted {version('twisted')}",
        f"pyOpenSSL on {' '.join(SSL.OpenSSL_version(SSL.OPENSSL_VERSION).decode().split()[:2])}",
    ]
    return ", ".join(parts + _peer_versions())


def _peer_versions():
    command = ["dpkg-query", "--show", "--showformat=${Package} ${Version}\n", *_PACKAGES]
    try:
        return subprocess.run(command, capture_output=True, text=True).stdout.splitlines()
    except FileNotFoundError:
        return []


def _cost(runs):
    return median(1 / run.per_cpu_second for run in runs)


def _ratio(figure, ours, peer):
    return _spread([figure(a) / figure(b) for a, b in zip(ours, peer, strict=True)])


def _spread(values):
    middle = _number(median(values))
    return f"{middle} ({_number(min(values))} to {_number(max(values))})" if values[1:] else middle


def _number(value):
    return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2}f}"


def table(titles, lines):
    lines = titles, ["---"] * len(titles), *lines
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
