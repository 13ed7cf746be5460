"""Where counters and locks are kept."""

from collections import OrderedDict, defaultdict
from typing import Protocol

from twisted.internet.interfaces import IReactorTime

_REMEMBERED = 200_000

HAND_OVER = 1
"""For so many seconds, a lock that was given back waits for the next in line."""


class Board(Protocol):
    """Each method raises `StoreError` if the board cannot be reached."""

    async def count(self, key: str, window: int) -> tuple[int, float]:
        """Count a use. Returns the uses and the seconds left in a window that the first began."""

    async def take(self, key: str, holder: str, seconds: int) -> bool:
        """Take a lock, or get in line for it. One who is in line must keep asking."""

    async def keep(self, key: str, holder: str, seconds: int) -> bool:
        """Prolong a lock, if it has been the holder's ever since `take`."""

    async def give_back(self, key: str, holder: str) -> None:
        """Pass a lock on to the next in line."""


class MemoryBoard:
    def __init__(self, clock: IReactorTime) -> None:
        self._clock = clock
        self._windows: dict[int, OrderedDict[str, tuple[float, int]]] = defaultdict(OrderedDict)
        self._locks: dict[str, tuple[list[str], float]] = {}
        """The holder with those in line, and when the lock runs out."""

    async def count(self, key: str, window: int) -> tuple[int, float]:
        now, windows = self._clock.seconds(), self._windows[window]
        while windows and (next(iter(windows.values()))[0] <= now or len(windows) > _REMEMBERED):
            windows.popitem(last=False)
        end, count = windows.get(key, (now + window, 0))
        windows[key] = (end, count + 1)
        return count + 1, end - now

    async def take(self, key: str, holder: str, seconds: int) -> bool:
        line = self._line(key)
        if holder not in line:
            line.append(holder)
        return self._prolong(key, line, holder, seconds)

    async def keep(self, key: str, holder: str, seconds: int) -> bool:
        return self._prolong(key, self._line(key), holder, seconds)

    async def give_back(self, key: str, holder: str) -> None:
        line = self._line(key)
        if line[:1] == [holder] and line[1:]:
            self._locks[key] = (line[1:], self._clock.seconds() + HAND_OVER)
        elif line in ([], [holder]):
            self._locks.pop(key, None)

    def _line(self, key: str) -> list[str]:
        line, end = self._locks.get(key, ([], 0))
        return line if end > self._clock.seconds() else []

    def _prolong(self, key: str, line: list[str], holder: str, seconds: int) -> bool:
        if is_first := line[:1] == [holder]:
            self._locks[key] = (line, self._clock.seconds() + seconds)
        return is_first
