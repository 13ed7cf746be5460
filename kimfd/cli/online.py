"""For the commands that talk to other hosts: a reactor for as long as one coroutine takes."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import attrs
from twisted.internet import task
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime, IStreamClientEndpoint
from twisted.python.failure import Failure

from kimfd.fetch import Fetcher, FetchError
from kimfd.net.dialer import Dialer
from kimfd.services import Threads
from kimfd.settings import Server
from kimfd.ti.resolver import Resolver

T = TypeVar("T")


@attrs.frozen
class Online:
    """What a command is lent."""

    fetcher: Fetcher
    threads: Threads
    clock: IReactorTime


def run_online(work: Callable[[Online], Awaitable[T]], name_servers: Sequence[Server] = ()) -> T:
    """Return or raise what `work` does. A process can do this once, as a reactor never restarts."""
    outcomes: list[T | Failure] = []

    async def main(reactor: Any) -> T:
        threads = Threads(reactor, "command", 2)
        threads.startService()
        resolve = Resolver(name_servers, threads).addresses if name_servers else None
        dialer = Dialer(reactor, reactor, [], resolve)

        def dial(tls: bool, host: str, port: int) -> IStreamClientEndpoint:
            if tls:
                raise FetchError("OCSP and CMP go over plain HTTP")
            return dialer.plain(host, port)

        return await work(Online(Fetcher(reactor, reactor, dial), threads, reactor))

    with suppress(SystemExit):
        task.react(lambda reactor: Deferred.fromCoroutine(main(reactor)).addBoth(outcomes.append))
    if not outcomes:  # the reactor has caught a signal
        raise KeyboardInterrupt
    if isinstance(outcomes[0], Failure):
        outcomes[0].raiseException()
    return outcomes[0]
