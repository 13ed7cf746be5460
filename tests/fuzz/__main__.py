"""Fuzz our parsers for a bounded time. Needs atheris."""

import argparse
import importlib.util
import json
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.fuzz import NAMES

ROOT = Path(__file__).parents[2]
LIMITS = ("-max_len=4096", "-rss_limit_mb=512", "-malloc_limit_mb=64", "-timeout=120")


def fuzz(name, seconds):
    """Prints a row, and tells whether the run was clean."""
    folder = ROOT / ".fuzz" / name
    for part in ("corpus", "findings"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    outcomes, log = folder / "outcomes.json", folder / "log"
    outcomes.write_text("{}")
    command = [sys.executable, "-m", "tests.fuzz.engine", name, folder, *LIMITS]
    command += [f"-max_total_time={seconds}", f"-artifact_prefix={folder}/findings/"]
    command += ["-print_final_stats=1"]
    for finding in (folder / "findings").iterdir():  # to be tried again
        finding.rename(folder / "corpus" / finding.name)
    began = time.monotonic()
    with log.open("wb") as file:
        child = subprocess.Popen(command, cwd=ROOT, stdout=file, stderr=file)
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    text = log.read_text(errors="replace")
    runs, edges = (
        ["0", *re.findall(pattern, text)][-1]
        for pattern in (r"number_of_executed_units: (\d+)", r" cov: (\d+)")
    )
    counts = sorted(json.loads(outcomes.read_text() or "{}").items())
    print(
        f"{name:8} {f'FAILED, see {log.relative_to(ROOT)}' if status else 'clean'}:"
        f" {runs} executions, {edges} edges, {time.monotonic() - began:.0f} s,"
        f" {usage.ru_utime + usage.ru_stime:.0f} s of CPU, {usage.ru_maxrss // 1024} MB\n"
        f"{'':8} {', '.join(f'{outcome} {count}' for outcome, count in counts)}",
        flush=True,
    )
    return status == 0


def main():
    parser = argparse.ArgumentParser("python -m tests.fuzz", description=__doc__)
    parser.add_argument("--seconds", type=int, default=30, help="for each target (30)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="targets at a time")
    parser.add_argument("targets", nargs="*", help=f"any of {', '.join(NAMES)} (all)")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(NAMES):
        parser.error(f"no such target: {', '.join(sorted(unknown))}")
    if min(options.seconds, options.jobs) < 1:
        parser.error("--seconds and --jobs must be at least 1")
    if importlib.util.find_spec("atheris") is None:
        parser.error("atheris is missing; install the extra named fuzz")
    with ThreadPoolExecutor(options.jobs) as pool:
        clean = list(pool.map(lambda name: fuzz(name, options.seconds), options.targets or NAMES))
    return 0 if all(clean) else 1


if __name__ == "__main__":
    sys.exit(main())
