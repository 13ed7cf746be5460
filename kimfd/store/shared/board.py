"""Where counters and locks are kept."""

from collections import OrderedDict, defaultdict
from typing import Protocol

from twisted.internet.interfaces import IReactorTime

_REMEMBERED = 200_000


class Board(Protocol):
    """Each method raises `StoreError` if the board cannot be reached."""

    async def count(self, key: str, window: int) -> tuple[int, float]:
        """Count a use. Returns the uses and the seconds left in a window that the first began."""

    async def take(self, key: str, holder: str, seconds: int) -> bool:
        """Take or prolong a lock, unless another holds it."""

    async def give_back(self, key: str, holder: str) -> None: ...


class MemoryBoard:
    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._windows: dict[int, OrderedDict[str, tuple[float, int]]] = defaultdict(OrderedDict)
        self._locks: dict[str, tuple[str, float]] = {}

    async def count(self, key: str, window: int) -> tuple[int, float]:
        now, windows = self._clock.seconds(), self._windows[window]
        while windows and (next(iter(windows.values()))[0] <= now or len(windows) > _REMEMBERED):
            windows.popitem(last=False)
        end, count = windows.get(key, (now + window, 0))
        windows[key] = (end, count + 1)
        return count + 1, end - now

    async def take(self, key: str, holder: str, seconds: int) -> bool:
        now = self._clock.seconds()
        present, end = self._locks.get(key, (holder, now))
        if present != holder and end > now:
            return False
        self._locks[key] = (holder, now + seconds)
        return True

    async def give_back(self, key: str, holder: str) -> None:
        if key in self._locks and self._locks[key][0] == holder:
            del self._locks[key]
