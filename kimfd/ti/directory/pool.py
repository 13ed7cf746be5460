"""A bounded number of LDAP connections, opened on demand and kept between searches."""

from collections.abc import Awaitable, Callable
from typing import Any

from twisted.internet.defer import CancelledError, DeferredSemaphore
from twisted.internet.endpoints import connectProtocol
from twisted.internet.error import ConnectingCancelledError
from twisted.internet.interfaces import IStreamClientEndpoint

from kimfd.services import Threads
from kimfd.ti.directory.errors import DirectoryUnavailable
from kimfd.ti.directory.link import Link
from kimfd.ti.directory.query import Query, Result
from kimfd.ti.resolver import LookupFailed, NoSuchName


class LinkPool:
    """A search has no time limit here. Cancelling it ends its connection and frees its thread."""

    def __init__(
        self,
        reactor: Any,
        threads: Threads,
        size: int,
        locate: Callable[[], Awaitable[list[tuple[str, int]]]],
        dial: Callable[[str, int], IStreamClientEndpoint],
    ) -> None:
        self._reactor = reactor
        self._threads = threads
        self._locate = locate
        self._dial = dial
        self._places = DeferredSemaphore(size)
        self._idle: list[Link] = []
        self._suspect: tuple[str, int] | None = None

    async def search(self, query: Query) -> Result:
        async with self._places:
            if self._idle:
                try:
                    return await self._search_on(self._idle.pop(), query)
                except DirectoryUnavailable:
                    # TIP1-A_5567: the directory closes what has been idle for 15 minutes.
                    self.close_idle()
            return await self._search_on(await self._connect(), query)

    def close_idle(self) -> None:
        while self._idle:
            self._idle.pop().abort()

    async def _search_on(self, link: Link, query: Query) -> Result:
        try:
            result = await self._threads.run(link.search, query)
        except BaseException:
            link.abort()
            raise
        self._idle.append(link)
        return result

    async def _connect(self) -> Link:
        try:
            servers = await self._locate()
        except (NoSuchName, LookupFailed) as error:
            raise DirectoryUnavailable(f"the directory cannot be found: {error}") from error
        # A silent server uses up a search's time, so the next search starts with another.
        for server in sorted(servers, key=lambda server: server == self._suspect):
            link = Link(self._reactor)
            try:
                await connectProtocol(self._dial(*server), link)
            except (CancelledError, ConnectingCancelledError):
                self._suspect = server
                raise
            except Exception as error:
                cause = str(error) or type(error).__name__
            else:
                return link
        raise DirectoryUnavailable(f"no LDAP connection to the directory: {cause}")
