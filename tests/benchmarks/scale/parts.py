"""How much each part does, and the server that it gets."""

from contextlib import ExitStack

import attrs

from tests.benchmarks.rows import MB
from tests.benchmarks.scale import bulk, rush
from tests.benchmarks.scale.crowd import Crowd, WarmCrowd
from tests.benchmarks.scale.traffic import LARGE, SMALL, Traffic

PARTS = ("peak", "overload", "storm", "kas", "growth", "idle")


@attrs.frozen(kw_only=True)
class Plan:
    participants: int = 10_000
    sizes: tuple = (SMALL, LARGE)
    peak_seconds: float = 300
    step_seconds: float = 6
    whole_factors: tuple = (2, 4)
    small_factors: tuple = (4, 8, 16)
    storm_seconds: float = 40
    attachment: int = 700 * MB
    kas_seconds: float = 10
    rounds: int = 5
    clients: int = 4
    most_each: int = 100
    rest_seconds: float = 2
    mailbox: int = 10_000
    idle: int = 5000


QUICK = Plan(
    participants=1500,
    peak_seconds=10,
    step_seconds=4,
    whole_factors=(2,),
    small_factors=(8, 16),
    storm_seconds=8,
    attachment=100 * MB,
    kas_seconds=2,
    rounds=2,
    idle=500,
)


def run(world, names, plan):
    """Yields paragraphs of Markdown."""
    bulk.allow_connections()
    if warm := [part for part in (rush.peak, rush.overload) if part.__name__ in names]:
        with ExitStack() as stack:
            server = WarmCrowd(stack, world, plan.participants)
            traffic = Traffic(server, plan.sizes)
            for part in warm:
                yield f"### {part.__name__}"
                yield from part(server, traffic, plan)
    for part in rush.storm, rush.kas, bulk.growth, bulk.idle:
        if part.__name__ in names:
            with ExitStack() as stack:
                yield f"### {part.__name__}"
                accounts = plan.participants if part is rush.storm else 0
                yield from part(Crowd(stack, world, accounts), plan)
