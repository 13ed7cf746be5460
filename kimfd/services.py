"""Building blocks for the tree of Twisted services."""

import functools
import threading
from collections.abc import Awaitable, Callable, Coroutine
from queue import SimpleQueue
from typing import Any, ParamSpec, TypeVar

from twisted.application.service import IService, MultiService, Service
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred, succeed
from twisted.internet.interfaces import IDelayedCall, IReactorFromThreads, IReactorTime
from twisted.logger import Logger
from twisted.python.failure import Failure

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
    """A bounded pool for one kind of blocking work.

    Twisted's takes several locks and copies a log context for each call, which costs more than
    most of our queries do.
    """

    def __init__(self, reactor: IReactorFromThreads, name: str, size: int) -> None:
        self._reactor = reactor
        self._title = name
        self._size = size
        self._calls: SimpleQueue[tuple[Callable[[], Any], Deferred[Any]] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._unanswered = 0

    def startService(self) -> None:
        Service.startService(self)
        self._staff()

    def stopService(self) -> None:
        Service.stopService(self)
        for _ in self._threads:
            self._calls.put(None)
        while self._threads:
            self._threads.pop().join()

    def run(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> Deferred[T]:
        done: Deferred[T] = Deferred()
        self._unanswered += 1
        self._calls.put((functools.partial(work, *args, **kwargs), done))
        self._staff()
        return done

    def _staff(self) -> None:
        while self.running and len(self._threads) < min(self._unanswered, self._size):
            # When a start fails half way, nothing stops the pool, and it must not keep the process.
            thread = threading.Thread(target=self._serve, name=self._title, daemon=True)
            thread.start()
            self._threads.append(thread)

    def _serve(self) -> None:
        while self._serve_one():
            pass

    def _serve_one(self) -> bool:
        if (call := self._calls.get()) is None:
            return False
        work, done = call
        try:
            result = work()
        except BaseException:
            result = Failure()
        self._reactor.callFromThread(self._answer, done, result)
        return True

    def _answer(self, done: Deferred[Any], result: Any) -> None:
        self._unanswered -= 1
        (done.errback if isinstance(result, Failure) else done.callback)(result)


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
