"""Compare kimfd with Postfix, Dovecot and nginx under the same load, on loopback."""

import argparse
import json
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import attrs
from twisted.trial.unittest import SkipTest

from tests.benchmarks import report
from tests.benchmarks.options import some_of
from tests.benchmarks.rows import ROWS, SIDES, compare
from tests.benchmarks.runs import PY_SPY
from tests.benchmarks.world import World


def parse_options():
    parser = argparse.ArgumentParser("python -m tests.benchmarks", description=__doc__)
    add = parser.add_argument
    add("--rows", type=some_of(ROWS), default=list(ROWS), help=f"some of {', '.join(ROWS)}")
    add("--runs", type=int, help="for each server and row; 5, or 1 with --quick")
    add("--quick", action="store_true", help="a quarter of the operations")
    add("--only", type=some_of(SIDES), default=SIDES, help=f"some of {', '.join(SIDES)}")
    add("--pin", action="store_true", help="keep each server to one core, as host.pin_workers does")
    add("--json", type=Path, metavar="FILE", help="also write every run's figures")
    add("--profile", type=Path, metavar="FILE", help="py-spy's samples of kimfd, which slow it")
    add(
        "--folder",
        type=Path,
        help="where the scratch folders go, on the disk to measure",
    )
    options = parser.parse_args()
    if options.runs is None:
        options.runs = 1 if options.quick else 5
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    if options.profile and not PY_SPY.exists():
        parser.error(f"--profile needs {PY_SPY}")
    return options


def main():
    options, results = parse_options(), {}
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    if options.profile:
        options.profile.write_text("")
    try:
        with ExitStack() as stack:
            world = World(stack, options.folder and options.folder.resolve())
            for name in options.rows:
                results[name] = compare(
                    world,
                    ROWS[name],
                    runs=options.runs,
                    sides=options.only,
                    quick=options.quick,
                    pin=options.pin,
                    profile=options.profile,
                    say=lambda text: print(text, file=sys.stderr),
                )
    except SkipTest as missing:
        sys.exit(f"{missing}; --only kimfd runs without the peers")
    finally:
        if results:  # a row that fails does not take the finished ones with it
            publish(results, options.json)


def publish(results, file):
    hardware = report.hardware()
    print(f"{report.tables(results)}\n\n{hardware}")
    if file:
        content = {"hardware": hardware, "rows": results}
        file.write_text(json.dumps(content, indent=2, default=attrs.asdict) + "\n")


main()
