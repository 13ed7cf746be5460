"""The parts under load: the peak, overload, the storm of first logins, and the KAS."""

import random
import time
from collections import deque

from tests.benchmarks import loads
from tests.benchmarks.meter import Meter
from tests.benchmarks.report import table
from tests.benchmarks.rows import MB
from tests.benchmarks.runs import percentile, together
from tests.benchmarks.scale.arrivals import Tally, at_random
from tests.benchmarks.scale.traffic import SET_UPS, poll

_OUTCOMES = "Told to try later", "Closed at once", "Errors"
_TIMES = "Median, ms", "p99, ms", "Longest, ms"
_KAS_WANTED = {"Upload": 1.1, "Download": 1.5}
_KAS_CLIENTS = ("Upload", "Download", "Upload", "Download")


def peak(server, traffic, plan):
    tally = traffic.run(plan.peak_seconds)
    yield (
        f"{plan.peak_seconds:g} s of random arrivals over {len(server.accounts):,} accounts. "
        "Logins are warm: each account has logged in before, so none needs Argon2. A time runs "
        "from when the operation was due until its connection ends."
    )
    yield _by_name(tally, plan.peak_seconds)
    yield f"{_used(tally)} Fetches that came before their mail, and only polled: {traffic.missed}."
    yield from tally.faults()


def overload(server, traffic, plan):
    lines, faults = [], []
    steps = [(factor, None) for factor in plan.whole_factors]
    steps += [(factor, plan.sizes[:1]) for factor in plan.small_factors]
    for factor, sizes in [*steps, (1, None)]:
        tally = traffic.run(plan.step_seconds, factor, sizes)
        counts = (sum(each.values()) for each in (tally.refused, tally.closed, tally.errors))
        lines.append(
            [
                f"{factor} times{', small mail only' if sizes else ''}",
                f"{tally.offered.total() / plan.step_seconds:.0f}",
                f"{len(tally.served()) / tally.seconds:.0f}",
                *(*counts, traffic.missed, *tally.times(), f"{tally.seconds:.1f}"),
                *(f"{tally.cores:.2f}", f"{tally.own_cores:.2f}"),
            ]
        )
        faults += tally.faults()
    yield (
        f"Steps of {plan.step_seconds:g} s with warm logins, and then the peak again. A step lasts "
        "until all that was accepted is done and relayed. A fetch without its mail only polls."
    )
    titles = "Load", "Offered/s", "Served/s", *_OUTCOMES, "Only polled", *_TIMES, "Seconds"
    yield table([*titles, "Server's cores", "Load's cores"], lines)
    yield from faults


def storm(server, plan):
    """On a server that has just started."""
    rng, waiting, inside = random.Random(0), deque(server.accounts), []

    def first():
        account = waiting.popleft() if waiting else None
        if account is None:
            return again()
        try:
            poll(server, account)
        except Exception:
            waiting.append(account)
            raise
        return inside.append(account)

    def again():
        poll(server, rng.choice(inside))

    first()
    began, tally, elapsed, cpu = time.monotonic(), Tally(), 0, 0
    while waiting and elapsed < plan.storm_seconds:
        count = min(len(waiting), round(2 * SET_UPS * min(20, plan.storm_seconds - elapsed)) + 1)
        seconds = count / (2 * SET_UPS)
        schedule = [(rng.uniform(0, seconds), "First login", first) for _ in range(count)]
        schedule += [(at, "Remembered login", again) for at in at_random(rng, 5, seconds)]
        cpu += tally.run(server, schedule, seconds).cores * tally.seconds
        elapsed = time.monotonic() - began
    total, rate = len(server.accounts), len(inside) / elapsed
    yield (
        f"After a start, {total:,} accounts poll at twice the peak's {SET_UPS} set-ups a second. "
        "Those refused come again. Beside them poll some that are in already. No mail is sent."
    )
    yield _by_name(tally, elapsed)
    end = (
        f"At that rate all are in after **{total / rate:.0f} s (projected)**"
        if waiting
        else f"All were in after **{elapsed:.0f} s**"
    )
    yield (
        f"{len(inside):,} got in within {elapsed:.0f} s, {rate:.1f} a second, on "
        f"{cpu / elapsed:.2f} cores. {end}."
    )
    yield from tally.faults()


def kas(server, plan):
    size, times = plan.attachment, {name: [] for name in _KAS_WANTED}
    with loads.kas(server) as client:
        shared = server.upload(client, size)

    def work(number):
        name = _KAS_CLIENTS[number]
        while not times[name] or time.monotonic() < began + plan.kas_seconds:
            start = time.monotonic()
            with loads.kas(server) as client:
                if name == "Upload":
                    path = server.upload(client, size)
                else:
                    loads.check_download(server, client, shared, size)
                times[name].append(time.monotonic() - start)
                if name == "Upload":
                    server.remove(client, path)

    with Meter(server.roots) as meter:
        began = time.monotonic()
        together(work, len(_KAS_CLIENTS))
        seconds = time.monotonic() - began
    with loads.kas(server) as client:
        server.remove(client, shared)
    yield (
        f"Two clients upload and two download {size / MB:g} MB, as fast as they can, for "
        f"{seconds:.0f} s. Each upload is deleted at once, and downloads come from the page cache."
    )
    lines = []
    for name, wanted in _KAS_WANTED.items():
        rate = len(times[name]) / seconds
        cells = f"{rate:.2f}", f"{rate / wanted:.0%}", f"{rate * size / MB:.0f}"
        lines.append([name, wanted, *cells, f"{percentile(times[name], 0.5):.1f}"])
    yield table(["Operation", "Peak/s", "Reached/s", "Share", "MB/s", "Median, s"], lines)
    yield f"The server used {meter.cpu / seconds:.2f} cores and {meter.peak_memory / MB:.0f} MB."


def _by_name(tally, seconds):
    lines = [
        [
            *(name, f"{offered / seconds:.2f}", len(tally.served(name))),
            *(tally.refused[name], tally.closed[name], tally.errors[name], *tally.times(name)),
        ]
        for name, offered in tally.offered.items()
    ]
    return table(["Operation", "Offered/s", "Served", *_OUTCOMES, *_TIMES], lines)


def _used(tally):
    return (
        f"The server used **{tally.cores:.2f} cores** and {tally.peak_memory / MB:.0f} MB, and the "
        f"load {tally.own_cores:.2f} cores. All was done and relayed after {tally.seconds:.1f} s."
    )
