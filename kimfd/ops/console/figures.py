"""Sums and quantiles for the overview."""

from collections.abc import Mapping

import attrs

from kimfd.meter import BOUNDS, BUCKETS, Series
from kimfd.ops.console import words
from kimfd.ops.metrics import below
from kimfd.ops.monitor import State


@attrs.frozen
class Activity:
    """Of a port, or of our calls to a neighbour."""

    name: str
    open: int | None
    done: float
    failed: float
    slowest: str


def activities(state: State) -> list[Activity]:
    totals = state.totals
    found = [
        Activity(
            port,
            connections,
            totals.get(("connection_attempts", port, "admitted"), 0),
            sum(below(totals, "refusals", port).values()),
            nearly_all(below(totals, "request", port)),
        )
        for port, connections in state.connections.items()
    ]
    for name, counter, failure in [
        ("ocsp", "ocsp_checks", "no_answer"),
        ("directory", "directory_calls", "unavailable"),
    ]:
        if outcomes := below(totals, counter):
            failed = outcomes.pop((failure,), 0)
            slowest = nearly_all(below(totals, name))
            found.append(Activity(f"to {name}", None, sum(outcomes.values()), failed, slowest))
    return found


def nearly_all(histogram: Mapping[Series, float]) -> str:
    """The time that 95 % stay within; empty if nothing was timed."""
    counts = [sum(n for s, n in histogram.items() if s[-1] == bucket) for bucket in BUCKETS]
    if not (left := 0.95 * sum(counts)):
        return ""
    for bound, count in zip(BOUNDS, counts, strict=False):
        if (left := left - count) <= 0:
            return f"≤ {words.span(bound)}"
    return f"> {words.span(BOUNDS[-1])}"
