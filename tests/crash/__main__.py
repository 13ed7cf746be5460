"""python -m tests.crash: kill a server under load, again and again."""

import random
import shutil
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from pathlib import Path

import click
from twisted.internet import task

from tests.crash.rounds import THREADS, Rounds
from tests.crash.server import World


@click.command()
@click.option("--rounds", type=click.IntRange(1), default=200, show_default=True)
@click.option("--seed", type=int, help="Repeat the sizes and waits of an earlier run.")
@click.option("--workers", type=click.IntRange(1), default=1, show_default=True)
def main(rounds, seed, workers):
    """Kill a server under load, and compare what it has with what it has acknowledged."""
    seed = random.randrange(10**6) if seed is None else seed
    print(f"{rounds} rounds, seed {seed}, workers {workers}", flush=True)
    passed = []
    with suppress(SystemExit):  # `react` exits with 0 when a signal has stopped it
        task.react(lambda reactor: _run(reactor, rounds, seed, workers, passed.append))
    sys.exit(0 if passed else 1)


async def _run(reactor, count, seed, workers, on_passing):
    reactor.suggestThreadPoolSize(THREADS)
    folder, began = Path(tempfile.mkdtemp(prefix="kimfd-crash-")), time.monotonic()
    world = World(folder, workers)
    # Ctrl-C does not reach a server in a session of its own.
    reactor.addSystemEventTrigger("before", "shutdown", world.server.signal)
    rounds = Rounds(world, seed)

    def show_progress(number):
        if number % 10 == 0:
            acknowledged = sum(rounds.counts[kind] for kind in rounds.kinds)
            seconds = time.monotonic() - began
            print(f"round {number}: {acknowledged} acknowledged, {seconds:.0f} s", flush=True)

    try:
        await rounds.run(count, show_progress)
    except Exception:
        traceback.print_exc(file=sys.__stderr__)
        print(f"FAILED. The store and the server's output are kept in {folder}", flush=True)
        return
    finally:
        await world.stop()
        for name in (*rounds.kinds, *sorted(rounds.counts.keys() - rounds.kinds.keys())):
            title = f"acknowledged: {name}" if name in rounds.kinds else name
            print(f"{rounds.counts[name]:8} {title}")
    shutil.rmtree(folder)
    print(f"PASSED in {time.monotonic() - began:.0f} s")
    on_passing(True)


main()
