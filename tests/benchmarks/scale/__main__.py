"""kimfd at gemSpec_Perf's peak for 10,000 participants and past it, on loopback."""

import argparse
import signal
import time
from contextlib import ExitStack, closing
from pathlib import Path

import attrs

from tests.benchmarks import report
from tests.benchmarks.options import some_of
from tests.benchmarks.scale import parts
from tests.benchmarks.scale.parts import PARTS
from tests.benchmarks.world import World


def main():
    parser = argparse.ArgumentParser("python -m tests.benchmarks.scale", description=__doc__)
    add = parser.add_argument
    add("--parts", type=some_of(PARTS), default=PARTS, help=f"some of {', '.join(PARTS)}")
    add("--quick", action="store_true", help="short and small")
    add("--storm", type=float, metavar="SECONDS", help="when to stop the storm and project its end")
    add("--folder", type=Path, help="where the scratch folders go, on the disk to measure")
    options = parser.parse_args()
    plan = parts.QUICK if options.quick else parts.Plan()
    if options.storm is not None:
        if not options.storm >= 1:
            parser.error("--storm must be at least 1")
        plan = attrs.evolve(plan, storm_seconds=options.storm)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the servers are stopped
    began = time.monotonic()
    with ExitStack() as stack:
        world = World(stack, options.folder and options.folder.resolve())
        for paragraph in stack.enter_context(closing(parts.run(world, options.parts, plan))):
            print(paragraph, end="\n\n", flush=True)
    print(f"{report.hardware()}. The run took {time.monotonic() - began:.0f} s.")


main()
