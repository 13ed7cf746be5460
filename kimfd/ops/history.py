"""The last day's traffic, in memory, for the console's charts."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from kimfd.meter import Series

STEP = 10
MEMORY = 24 * 3600

_MAILS = {"delivered": "accepted", "queued": "accepted", "fetched": "fetched", "relayed": "relayed"}


class History:
    def __init__(self) -> None:
        self._slots: defaultdict[int, Counter[str]] = defaultdict(Counter)

    def add(self, now: float, counts: Iterable[tuple[Series, float]]) -> None:
        for series, count in counts:
            if count and (line := _line(series)):
                self._slots[int(now) // STEP * STEP][line] += int(count)
        while self._slots and (oldest := next(iter(self._slots))) < now - MEMORY:
            del self._slots[oldest]

    def columns(self, now: float, step: int, count: int) -> dict[int, Counter[str]]:
        """By their starts. The last one holds `now`."""
        last = int(now) // step
        columns = {n * step: Counter[str]() for n in range(last - count + 1, last + 1)}
        for at, slot in self._slots.items():
            if (column := columns.get(at // step * step)) is not None:
                column.update(slot)
        return columns


def _line(series: Series) -> str | None:
    match series:
        case ("mails", kind):
            return _MAILS.get(kind)
        case ("bytes", _, direction):
            return direction
        case ("connection_attempts", _, "admitted"):
            return "connections"
        case ("refusals", *_):
            return "refusals"
    return None
