"""Look addresses up in the directory, and keep ours on their entries."""

import functools
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.interfaces import IReactorTime

from kimfd.accounts.address import Address
from kimfd.fetch import Fetcher
from kimfd.meter import Meter
from kimfd.net.dialer import Dialer
from kimfd.pki.verifier import ICertificateVerifier
from kimfd.services import Threads
from kimfd.ti.directory import location, query
from kimfd.ti.directory.errors import DirectoryRefused, DirectoryUnavailable, NoEntry
from kimfd.ti.directory.fachdaten import Fachdaten
from kimfd.ti.directory.pool import LinkPool
from kimfd.ti.directory.query import Limits, Query, Result, Scope
from kimfd.ti.directory.rest import Maintenance
from kimfd.ti.directory.settings import DirectorySettings
from kimfd.ti.resolver import Resolver

T = TypeVar("T")

_NOT_RUNNING = "the directory client is not running"
_UTMOST = Limits()
_OUTCOMES = ("answered", "refused", "unavailable")


class Directory(Service):
    """Every call ends within the configured timeout, and raises `DirectoryError` if it fails."""

    def __init__(
        self,
        settings: DirectorySettings,
        *,
        dialer: Dialer,
        resolver: Resolver,
        verifier: ICertificateVerifier,
        reactor: Any,
        clock: IReactorTime,
        test_domains: bool,
    ) -> None:
        self.meter = Meter(*(("directory_calls", outcome) for outcome in _OUTCOMES))
        self._clock = clock
        self._timeout = settings.timeout
        self._under_way: dict[Deferred[Any], None] = {}
        self._locks: WeakValueDictionary[str, DeferredLock] = WeakValueDictionary()

        environment = location.TEST if test_domains else location.PRODUCTION
        # A_2160, A_2189: TLS only, with our C.FD.TLS-C certificate.
        dial = functools.partial(
            dialer.verified, verifier=verifier, parties=[location.DIRECTORY_SERVER]
        )
        fetcher = Fetcher(reactor, clock, lambda _tls, host, port: dial(host, port))
        url = location.rest_url(settings, environment)
        self._rest = Maintenance(fetcher, url, settings.fad, settings.timeout)

        locate = functools.partial(location.ldap_servers, settings, environment, resolver)
        self._threads = Threads(reactor, "ldap", settings.ldap_connections)
        self._ldap = LinkPool(
            reactor, clock, self._threads, settings.ldap_connections, locate, dial
        )

    def startService(self) -> None:
        Service.startService(self)
        self._threads.startService()

    def stopService(self) -> None:
        Service.stopService(self)
        # The latest first, so that none gets its turn when an earlier one gives way.
        for call in reversed(list(self._under_way)):
            call.cancel()
        self._ldap.close_idle()
        self._threads.stopService()

    async def search(
        self,
        base: str,
        scope: Scope,
        filter: str,
        attributes: Sequence[str],
        limits: Limits = _UTMOST,
    ) -> Result:
        """Any result code but busy and unavailable. Values in `filter` go through `escape`."""
        # The server must give up before we do, or what it has found comes too late.
        seconds = max(1, self._timeout - 2)
        limits = Limits(
            entries=min(limits.entries or query.MAX_ENTRIES, query.MAX_ENTRIES),
            seconds=min(limits.seconds or seconds, seconds),
        )
        search = Query(base, scope, filter, tuple(attributes), limits)
        return await self._in_time(self._ldap.search(search))

    async def owners(self, address: Address) -> set[str]:
        """The Telematik-IDs whose entries carry this address, through any provider (A_21531)."""
        wanted = f"(mail={query.escape(address.key)})"
        result = await self.search(query.BASE, Scope.SUBTREE, wanted, ["telematikID"])
        # Part of an answer must not pass for "nobody else has it".
        if result.code != query.SUCCESS:
            raise DirectoryUnavailable(f"the directory answered a search with {result.description}")
        owners = [entry.values("telematikID") for entry in result.entries]
        if not all(owners):
            raise DirectoryUnavailable("the directory sent an entry without a Telematik-ID")
        return {value.decode(errors="replace") for values in owners for value in values}

    async def addresses(self, telematik_id: str) -> dict[Address, str]:
        """Our addresses on an entry, with their KIM versions. A missing entry has none."""
        data = await self._in_time(self._read(telematik_id))
        return data.versions if data else {}

    async def publish(self, telematik_id: str, address: Address, version: str) -> None:
        """Put an address on an entry, or change its version."""
        await self._in_time(self._change(telematik_id, lambda d: d.with_address(address, version)))

    async def withdraw(self, telematik_id: str, address: Address) -> None:
        """See to it that an address is not on an entry."""
        await self._in_time(self._change(telematik_id, lambda data: data.without(address)))

    async def _read(self, telematik_id: str) -> Fachdaten | None:
        try:
            return await self._rest.read(telematik_id)
        except NoEntry:
            return None

    async def _change(self, telematik_id: str, change: Callable[[Fachdaten], Fachdaten]) -> None:
        # A write replaces the whole list, so two that overlap would lose an address.
        lock = self._locks.setdefault(telematik_id.lower(), DeferredLock())
        async with lock:
            if (before := await self._read(telematik_id)) is not None:
                with suppress(NoEntry):  # gone since we read it
                    await self._write(telematik_id, before, change(before))
                    return
            if (fresh := change(Fachdaten())).items:
                await self._rest.create(telematik_id, fresh)

    async def _write(self, telematik_id: str, before: Fachdaten, after: Fachdaten) -> None:
        if after == before:
            return
        if after.items or after.other_fields:
            await self._rest.replace(telematik_id, after)
        else:
            await self._rest.delete(telematik_id)

    async def _in_time(self, work: Coroutine[Any, Any, T]) -> T:
        try:
            with self.meter.timing("directory"):
                result = await self._with_timeout(work)
        except DirectoryRefused:
            self.meter.count("directory_calls", "refused")
            raise
        except DirectoryUnavailable:
            self.meter.count("directory_calls", "unavailable")
            raise
        self.meter.count("directory_calls", "answered")
        return result

    async def _with_timeout(self, work: Coroutine[Any, Any, T]) -> T:
        if not self.running:
            work.close()
            raise DirectoryUnavailable(_NOT_RUNNING)
        timer = self._clock.callLater(self._timeout, lambda: call.cancel())
        call = Deferred.fromCoroutine(work)
        self._under_way[call] = None
        try:
            return await call
        except Exception:
            if not self.running:
                raise DirectoryUnavailable(_NOT_RUNNING) from None
            if not timer.active():
                cause = f"no answer from the directory within {self._timeout} seconds"
                raise DirectoryUnavailable(cause) from None
            raise
        finally:
            del self._under_way[call]
            if timer.active():
                timer.cancel()
