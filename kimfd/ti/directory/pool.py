"""A bounded number of LDAP connections, opened on demand and kept between searches."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import attrs
from twisted.internet.defer import CancelledError, DeferredSemaphore
from twisted.internet.endpoints import connectProtocol
from twisted.internet.error import ConnectingCancelledError
from twisted.internet.interfaces import IReactorTime, IStreamClientEndpoint

from kimfd.services import Threads
from kimfd.ti.directory.errors import DirectoryUnavailable
from kimfd.ti.directory.link import Link
from kimfd.ti.directory.query import Query, Result
from kimfd.ti.resolver import LookupFailed, NoSuchName

MAX_IDLE = 240
"""Seconds. A firewall may forget an older connection, and a search on it would get no answer."""

_Server = tuple[str, int]


@attrs.frozen
class _Kept:
    link: Link
    server: _Server
    since: float


class LinkPool:
    """A search has no time limit here. Cancelling it ends its connection and frees its thread."""

    def __init__(
        self,
        reactor: Any,
        clock: IReactorTime,
        threads: Threads,
        size: int,
        locate: Callable[[], Awaitable[list[_Server]]],
        dial: Callable[[str, int], IStreamClientEndpoint],
    ) -> None:
        self._reactor = reactor
        self._clock = clock
        self._threads = threads
        self._locate = locate
        self._dial = dial
        self._places = DeferredSemaphore(size)
        self._idle: list[_Kept] = []
        self._suspects: list[_Server] = []
        """Servers that have been silent, the latest last."""

    async def search(self, query: Query) -> Result:
        async with self._places:
            if self._idle and self._clock.seconds() - self._idle[-1].since < MAX_IDLE:
                kept = self._idle.pop()
                # TIP1-A_5567: the directory may close what is idle.
                with suppress(DirectoryUnavailable):
                    return await self._search_on(kept.link, kept.server, query)
            self.close_idle()
            return await self._search_anew(query)

    def close_idle(self) -> None:
        while self._idle:
            self._idle.pop().link.abort()

    async def _search_anew(self, query: Query) -> Result:
        try:
            servers = await self._locate()
        except (NoSuchName, LookupFailed) as error:
            raise DirectoryUnavailable(f"the directory cannot be found: {error}") from error
        self._suspects = [server for server in self._suspects if server in servers]
        *others, last = [each for each in servers if each not in self._suspects] + self._suspects
        for server in others:
            with suppress(DirectoryUnavailable):
                return await self._search_on(await self._connect(server), server, query)
        return await self._search_on(await self._connect(last), last, query)

    async def _search_on(self, link: Link, server: _Server, query: Query) -> Result:
        try:
            result = await self._threads.run(link.search, query)
        except BaseException as error:
            link.abort()
            if isinstance(error, CancelledError):
                self._suspect(server)
            raise
        self._idle.append(_Kept(link, server, self._clock.seconds()))
        return result

    async def _connect(self, server: _Server) -> Link:
        link = Link(self._reactor)
        try:
            await connectProtocol(self._dial(*server), link)
        except (CancelledError, ConnectingCancelledError):
            self._suspect(server)
            raise
        except Exception as error:
            cause = str(error) or type(error).__name__
            raise DirectoryUnavailable(f"no LDAP connection to the directory: {cause}") from None
        return link

    def _suspect(self, server: _Server) -> None:
        """A silent server uses up a search's time, so the next search starts with another."""
        self._suspects = [*(other for other in self._suspects if other != server), server]
        self.close_idle()
