"""Building blocks for the tree of Twisted services."""

import functools
import threading
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

from twisted.application.service import IService, MultiService, Service
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred, succeed
from twisted.internet.interfaces import IDelayedCall, IReactorFromThreads, IReactorTime
from twisted.internet.threads import deferToThreadPool
from twisted.logger import Logger
from twisted.python.threadpool import ThreadPool

P = ParamSpec("P")
T = TypeVar("T")

log = Logger()


class StartError(Exception):
    """A service cannot start, for a cause that the operator can mend."""


class Stack(MultiService):
    """Services that rest on those added before them: each stops only after the later ones have."""

    def add(self, service: T) -> T:
        IService(service).setServiceParent(self)
        return service

    def stopService(self) -> Deferred[None]:
        Service.stopService(self)
        return Deferred.fromCoroutine(self._unwind())

    async def _unwind(self) -> None:
        for service in reversed(list(self)):
            if service.running:
                with log.failuresHandled("A service did not stop cleanly"):
                    await maybeDeferred(service.stopService)


class OnStop(Service):
    def __init__(self, action: Callable[[], object]) -> None:
        self._action = action

    def stopService(self) -> None:
        Service.stopService(self)
        self._action()


class Threads(Service):
    """A bounded pool for one kind of blocking work."""

    def __init__(self, reactor: IReactorFromThreads, name: str, size: int) -> None:
        self._reactor = reactor
        self._pool = ThreadPool(0, size, name)
        # When a start fails half way, nothing stops the pool, and it must not keep the process.
        self._pool.threadFactory = functools.partial(threading.Thread, daemon=True)  # type: ignore[assignment]

    def startService(self) -> None:
        Service.startService(self)
        self._pool.start()

    def stopService(self) -> None:
        Service.stopService(self)
        self._pool.stop()

    def run(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Deferred[T]:
        return deferToThreadPool(self._reactor, self._pool, work, *args, **kwargs)


class Tasks(Service):
    """Coroutines that nobody awaits. Their failures are logged, and stopping waits for them."""

    def __init__(self) -> None:
        self._under_way: set[Deferred[None]] = set()

    def spawn(self, coroutine: Coroutine[Any, Any, None]) -> None:
        task = Deferred.fromCoroutine(coroutine)
        self._under_way.add(task)
        task.addErrback(lambda failure: log.failure("A task failed", failure))
        task.addCallback(lambda _: self._under_way.remove(task))

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        return DeferredList(list(self._under_way))


class Job(Service):
    """Work that runs at start, then after each pause, and on demand; never twice at a time.

    The work may return the seconds after which it wants to run again, if that is sooner than the
    interval. A failure is logged and does not end the job.
    """

    def __init__(
        self,
        clock: IReactorTime,
        title: str,
        interval: float,
        work: Callable[[], Awaitable[float | None]],
    ) -> None:
        self._clock = clock
        self._title = title
        self._interval = interval
        self._work = work
        self._timer: IDelayedCall | None = None
        self._wanted = False
        self._busy = False
        self._watchers: list[Deferred[None]] = []

    def startService(self) -> None:
        Service.startService(self)
        self.wake()

    def stopService(self) -> Deferred[None]:
        Service.stopService(self)
        self._cancel_timer()
        return self.idle()

    def wake(self) -> None:
        """Run now, or once more after the run that is under way."""
        self._wanted = True
        if self.running and not self._busy:
            self._cancel_timer()
            self._busy = True
            Deferred.fromCoroutine(self._run())

    def idle(self) -> Deferred[None]:
        """Fires when no run is under way."""
        if not self._busy:
            return succeed(None)
        self._watchers.append(Deferred())
        return self._watchers[-1]

    async def _run(self) -> None:
        pause = None
        while self._wanted and self.running:
            self._wanted, pause = False, None
            with log.failuresHandled("{title} failed", title=self._title):
                pause = await self._work()
        if self.running:
            pause = self._interval if pause is None else max(0, min(pause, self._interval))
            self._timer = self._clock.callLater(pause, self.wake)
        self._busy = False
        watchers, self._watchers = self._watchers, []
        for watcher in watchers:
            watcher.callback(None)

    def _cancel_timer(self) -> None:
        if self._timer is not None and self._timer.active():
            self._timer.cancel()
