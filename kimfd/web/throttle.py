"""A limit on how often something may happen, counted in this process."""

import math
from collections import OrderedDict
from collections.abc import Hashable

from twisted.internet.interfaces import IReactorTime

_REMEMBERED = 200_000


class Throttle:
    """Counts in windows that begin with the first use."""

    def __init__(self, clock: IReactorTime, limit: int, window: int) -> None:
        self._window = window
        self._clock = clock
        self._limit = limit
        self._windows: OrderedDict[Hashable, tuple[float, int]] = OrderedDict()

    def wait(self, key: Hashable) -> int:
        """Count a use and return 0, or return the seconds until there may be another."""
        now, windows = self._clock.seconds(), self._windows
        while windows and (next(iter(windows.values()))[0] <= now or len(windows) > _REMEMBERED):
            windows.popitem(last=False)
        end, count = windows.get(key, (now + self._window, 0))
        if count >= self._limit:
            return max(1, math.ceil(end - now))
        windows[key] = (end, count + 1)
        return 0
