"""The threads that hash passwords, with a bound on the wait for them (A_20134)."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from twisted.internet.defer import Deferred, fail

from kimfd.services import Threads

P = ParamSpec("P")
T = TypeVar("T")

HASHES_PER_THREAD = 40
"""About two seconds of work. gemSpec_Perf allows a connection's set-up 3.9."""


class Busy(Exception):
    """Nothing was checked, and it is worth trying again."""

    def __init__(self) -> None:
        super().__init__("too many logins at once, try again later")


class Hashing(Threads):
    def run(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Deferred[T]:
        if self._unanswered >= self._size * HASHES_PER_THREAD:
            return fail(Busy())
        return super().run(work, *args, **kwargs)
