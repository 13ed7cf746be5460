"""Parse a stranger's XML so that nothing of it stays in memory."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


def isolated(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run `work` in a thread that ends with it. This blocks, so call it from a pool.

    lxml keeps every name that a thread has parsed for as long as the thread lives, so made-up
    element names would fill a pool's threads. This way, the names go with their document.
    """
    with ThreadPoolExecutor(1, "xml-once") as once:
        return once.submit(work, *args, **kwargs).result()
