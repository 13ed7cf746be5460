"""The board of several hosts."""

from typing import Any, Self
from urllib.parse import unquote, urlsplit

import attrs
import txredisapi
from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredLock, succeed
from twisted.internet.endpoints import HostnameEndpoint, connectProtocol, wrapClientTLS
from twisted.internet.ssl import optionsForClientTLS

from kimfd.store.errors import StoreError
from kimfd.store.shared.board import HAND_OVER

TIMEOUT = 3

_PAUSE_AFTER_FAILURE = 0.5

_COUNT = """
local count = redis.call('INCR', KEYS[1])
if count == 1 then redis.call('EXPIRE', KEYS[1], ARGV[1]) end
return {count, redis.call('PTTL', KEYS[1])}"""
# A lock's value is its holder and then those in line, each in brackets.
_LINE = """
local line, me = redis.call('GET', KEYS[1]) or '', '<' .. ARGV[1] .. '>'
local place = string.find(line, me, 1, true)"""
_TAKE = f"""{_LINE}
if line == '' or place == 1 then
  redis.call('SET', KEYS[1], place and line or me, 'EX', ARGV[2])
  return 1
end
if not place then redis.call('APPEND', KEYS[1], me) end
return 0"""
_KEEP = f"""{_LINE}
return place == 1 and redis.call('EXPIRE', KEYS[1], ARGV[2]) or 0"""
_GIVE_BACK = f"""{_LINE}
if line == me then redis.call('DEL', KEYS[1])
elseif place == 1 then redis.call('SET', KEYS[1], string.sub(line, #me + 1), 'EX', ARGV[2]) end
return 1"""


@attrs.frozen
class RedisURL:
    host: str
    port: int
    database: int
    tls: bool
    user: str | None
    password: str | None = attrs.field(repr=False)

    @classmethod
    def from_setting(cls, text: str) -> Self:
        try:
            url = urlsplit(text)
            if url.scheme not in ("redis", "rediss") or not url.hostname or url.query:
                raise ValueError
            place = url.hostname, url.port or 6379, int(url.path.strip("/") or 0)
        except ValueError:  # its own words could show the password
            raise ValueError('expected "redis[s]://[user:password@]host[:port][/number]"') from None
        login = (unquote(part) if part else None for part in (url.username, url.password))
        return cls(*place, url.scheme == "rediss", *login)


class RedisBoard(Service):
    """One connection, made on demand.

    txredisapi's own pool holds commands back for as long as Redis is away, and gives up for good
    after one failed AUTH. A client must get its temporary error at once, so we connect ourselves.
    """

    def __init__(self, reactor: Any, url: RedisURL) -> None:
        self._reactor = reactor
        self._url = url
        self._link: Any = None
        self._connecting = DeferredLock()
        self._failure = (0.0, "")

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        if self._link is None or not self._link.connected:
            return succeed(None)
        closed: Deferred[Any] = self._link.whenDisconnected()
        self._link.transport.abortConnection()
        return closed

    async def count(self, key: str, window: int) -> tuple[int, float]:
        count, milliseconds = await self._run(_COUNT, key, window)
        return count, milliseconds / 1000

    async def take(self, key: str, holder: str, seconds: int) -> bool:
        return bool(await self._run(_TAKE, key, holder, seconds))

    async def keep(self, key: str, holder: str, seconds: int) -> bool:
        return bool(await self._run(_KEEP, key, holder, seconds))

    async def give_back(self, key: str, holder: str) -> None:
        await self._run(_GIVE_BACK, key, holder, HAND_OVER)

    async def _run(self, script: str, key: str, *arguments: str | int) -> Any:
        if self._link is None or not self._link.connected:
            async with self._connecting:
                await self._connect()
        link = self._link
        try:
            return await link.execute_command("EVAL", script, 1, f"kimfd:{key}", *arguments)
        except txredisapi.RedisError as error:
            # After a failover it may be a replica, and the name may lead to the new primary.
            link.transport.abortConnection()
            raise StoreError(f"Redis: {error}") from error

    async def _connect(self) -> None:
        if self._link is not None and self._link.connected:
            return
        until, cause = self._failure
        if self._reactor.seconds() < until:
            raise StoreError(cause)
        url, link = self._url, txredisapi.RedisProtocol(replyTimeout=TIMEOUT)
        endpoint: Any = HostnameEndpoint(self._reactor, url.host, url.port, TIMEOUT)
        if url.tls:
            endpoint = wrapClientTLS(optionsForClientTLS(url.host), endpoint)
        try:
            await connectProtocol(endpoint, link).addTimeout(TIMEOUT, self._reactor)
            link.transport.setTcpNoDelay(True)
            if url.password is not None:
                await link.auth(url.password, url.user)
            await link.select(url.database)
        except Exception as error:
            if link.transport is not None:
                link.transport.abortConnection()
            cause = f"Redis: {str(error) or type(error).__name__}"
            self._failure = (self._reactor.seconds() + _PAUSE_AFTER_FAILURE, cause)
            raise StoreError(cause) from error
        self._link = link
