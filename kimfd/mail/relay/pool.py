"""Connections to other providers' hosts: limited in number, and used again while they are warm."""

from collections.abc import Awaitable, Callable

from twisted.internet.defer import DeferredSemaphore
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from kimfd.mail.relay.client import SMTPClient

IDLE_TIME = 10

Target = tuple[str, int]


class _Slots:
    def __init__(self, size: int) -> None:
        self.semaphore = DeferredSemaphore(size)
        self.users = 0
        self.lent = 0
        self.idle: dict[SMTPClient, IDelayedCall] = {}
        self.failure: Exception | None = None


class Pool:
    """Thousands of domains can share one host, so this goes by host and not by domain."""

    def __init__(
        self,
        connect: Callable[[Target], Awaitable[SMTPClient]],
        reactor: IReactorTime,
        clock: IReactorTime,
        size: int,
    ) -> None:
        self._reactor = reactor
        self._connect = connect
        self._clock = clock
        self._size = size
        self._slots: dict[Target, _Slots] = {}

    async def take(self, target: Target) -> tuple[SMTPClient, bool]:
        """A greeted connection, and whether it was used before. It must be given back."""
        slots = self._slots.setdefault(target, _Slots(self._size))
        slots.users += 1
        known_failure = slots.failure
        await slots.semaphore.acquire()
        try:
            while slots.idle:
                client, timer = slots.idle.popitem()
                timer.cancel()
                if client.usable:
                    slots.lent += 1
                    return client, True
                client.stream.abort()
            # Those who have queued behind a failed connect need not each wait for their own.
            if slots.failure is not None and slots.failure is not known_failure and not slots.lent:
                raise slots.failure.with_traceback(None)
            try:
                client = await self._connect(target)
            except Exception as error:
                slots.failure = error
                raise
            slots.lent += 1
            return client, False
        except BaseException:
            self._leave(target)
            raise

    def is_working(self, target: Target) -> bool:
        return target in self._slots and bool(self._slots[target].lent or self._slots[target].idle)

    def give_back(self, target: Target, client: SMTPClient) -> None:
        self._slots[target].lent -= 1
        if client.usable:
            timer = self._clock.callLater(IDLE_TIME, self._retire, target, client)
            self._slots[target].idle[client] = timer
        else:
            client.stream.abort()
        self._leave(target)

    def close(self) -> None:
        for slots in self._slots.values():
            while slots.idle:
                client, timer = slots.idle.popitem()
                timer.cancel()
                client.stream.abort()

    def _retire(self, target: Target, client: SMTPClient) -> None:
        del self._slots[target].idle[client]
        client.quit()
        self._tidy(target)

    def _leave(self, target: Target) -> None:
        slots = self._slots[target]
        slots.users -= 1
        self._tidy(target)
        if slots.semaphore.waiting:  # not on this stack: each of them may leave at once, too
            self._reactor.callLater(0, slots.semaphore.release)
        else:
            slots.semaphore.release()

    def _tidy(self, target: Target) -> None:
        if not self._slots[target].users and not self._slots[target].idle:
            del self._slots[target]
