"""Counts that a part keeps about its own work, at the price of a dictionary access each.

A series is a metric's name followed by its label values. Those come from our code or from the
configuration, never from a peer. A meter belongs to the reactor's thread.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter

Series = tuple[str, ...]

BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 600)
BUCKETS = (*(str(float(bound)) for bound in BOUNDS), "+Inf")
SUM = "sum"

overheard: ContextVar[list[str] | None] = ContextVar("overheard", default=None)
"""Where the causes go that are logged on behalf of the current request."""


class Meter:
    def __init__(self, *expected: Series) -> None:
        """`expected` start at 0, since Prometheus sees no increase in a series' first value."""
        self._counts: defaultdict[Series, float] = defaultdict(float, dict.fromkeys(expected, 0))
        self.on_refusal: Callable[[str, str], None] | None = None
        """Told the cause and the words of each refusal."""

    def count(self, *series: str, by: float = 1) -> None:
        self._counts[series] += by

    def observe(self, seconds: float, *series: str) -> None:
        self._counts[*series, BUCKETS[bisect_left(BOUNDS, seconds)]] += 1
        self._counts[*series, SUM] += seconds

    def refuse(self, cause: str, words: str) -> None:
        self._counts["refusals", cause] += 1
        if self.on_refusal is not None:
            self.on_refusal(cause, words)

    @contextmanager
    def timing(self, *series: str) -> Iterator[None]:
        began = perf_counter()
        try:
            yield
        finally:
            self.observe(perf_counter() - began, *series)

    def take(self) -> dict[Series, float]:
        """What has been counted since the last call."""
        taken, self._counts = self._counts, defaultdict(float)
        return taken
