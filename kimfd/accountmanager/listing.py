"""Keep the directory in step with the store (A_21376, A_21379).

The store has the last word. A change notes its intent, alters the directory, alters the store,
and clears the note. After a failure, a crash or a lost lock the note is still there, and the
entries that it names are made to say what the store says.
"""

import random
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.accountmanager import intents
from kimfd.accounts import records
from kimfd.accounts.address import Address
from kimfd.accounts.records import Account
from kimfd.store.database import Database
from kimfd.store.errors import StoreError
from kimfd.store.shared.service import Hold, Shared
from kimfd.store.sql import Transaction
from kimfd.ti.directory.client import Directory
from kimfd.ti.directory.errors import DirectoryError, DirectoryRefused, DirectoryUnavailable

log = Logger()

REPAIR_INTERVAL = 30

_LATE_WRITES = 120
"""A note is kept this long, since a write that timed out may still take effect."""

_NEIGHBOUR = 0
"""The time of a note that only asks for one look."""

_FAILURES_PER_ROUND = 5


def listed_under(account: Account | None) -> str | None:
    """The Telematik-ID whose entry should carry the account's address."""
    return account.telematik_id if account and account.registered and not account.unlisted else None


class Listing:
    def __init__(
        self, database: Database, shared: Shared, directory: Directory, clock: IReactorTime
    ) -> None:
        self.directory = directory
        self._database = database
        self._clock = clock
        self._shared = shared
        self._holds: dict[str, Hold] = {}
        self._closed = False

    @asynccontextmanager
    async def alone_with(self, address: Address) -> AsyncIterator[None]:
        """Exclude other changes to the address, and first mend what an earlier one has left."""
        async with self._shared.alone("address", address.key) as hold:
            if self._closed:
                raise DirectoryUnavailable("kimfd is stopping")
            self._holds[address.key] = hold
            try:
                await self._repair(address)
                yield
            finally:
                del self._holds[address.key]

    async def change(
        self, old: Account | None, new: Account, commit: Callable[[Transaction], None]
    ) -> None:
        """Inside `alone_with`: the directory and the store both change, or in the end neither."""
        address, before, after = new.address, listed_under(old), listed_under(new)
        same = old is not None and (before, old.kim_version) == (after, new.kim_version)
        touched = [] if same else [each for each in {before, after} if each is not None]
        now = int(self._clock.seconds())

        def note(tx: Transaction) -> dict[str, int]:
            earlier = intents.of(tx, address)
            for telematik_id in touched:
                intents.note(tx, address, telematik_id, now)
            return earlier

        hold = self._holds[address.key]
        earlier = await self._database.write(note) if touched else {}
        try:
            await self._align(new, address, touched)
            await hold.confirm()
            await self._database.write(commit)
        except Exception:
            with suppress(DirectoryError, StoreError):
                await hold.confirm()
                await self._repair(address)
            raise
        if done := set(touched) - earlier.keys():
            with suppress(StoreError):  # then the note stays
                # Whoever got in just before the commit has set the directory back.
                await hold.confirm()
                await self._database.write(lambda tx: intents.clear(tx, address, done))

    def close(self) -> None:
        """Turn away those who still wait, so that a silent directory cannot hold up a stop."""
        self._closed = True

    async def repair_all(self) -> None:
        addresses, failures = await self._database.read(intents.addresses), 0
        random.shuffle(addresses)  # so that no failing entry always stands in front of another
        while addresses and failures < _FAILURES_PER_ROUND and not self._closed:
            try:
                async with self.alone_with(addresses.pop()):
                    pass
            except DirectoryUnavailable as error:
                failures += 1
                log.error("The directory still differs from the store: {cause}", cause=str(error))

    async def _repair(self, address: Address) -> None:
        account, noted = await self._database.read(
            lambda tx: (records.find(tx, address), intents.of(tx, address))
        )
        owner = listed_under(account)
        for telematik_id in sorted(noted, key=lambda each: each == owner):
            try:
                if telematik_id == owner and await self.directory.owners(address) - {owner}:
                    raise DirectoryRefused("the address is on another entry")  # A_21531
                await self._align(account, address, [telematik_id])
            except DirectoryRefused as error:
                log.error(
                    "The directory refuses {user}: {cause}", user=address.text, cause=str(error)
                )
                continue
            if noted[telematik_id] <= self._clock.seconds() - _LATE_WRITES:
                await self._close_note(address, telematik_id, noted[telematik_id])

    async def _close_note(self, address: Address, telematik_id: str, noted_at: int) -> None:
        """A write replaces the whole entry, so a late one may have undone its neighbours' too."""
        listed = (
            list(await self.directory.addresses(telematik_id)) if noted_at != _NEIGHBOUR else None
        )

        def close(tx: Transaction) -> None:
            intents.clear(tx, address, [telematik_id])
            if listed is not None:
                stored = [account.address for account in records.of_card(tx, telematik_id)]
                known = {each for each in (*listed, *stored) if records.find(tx, each)}
                for neighbour in known - {address}:
                    if telematik_id not in intents.of(tx, neighbour):
                        intents.note(tx, neighbour, telematik_id, _NEIGHBOUR)

        await self._holds[address.key].confirm()
        await self._database.write(close)

    async def _align(self, account: Account | None, address: Address, entries: list[str]) -> None:
        # A_21531: an address is on one entry at most, so it must leave before it arrives.
        owner = listed_under(account)
        for telematik_id in entries:
            if telematik_id != owner:
                async with self._alone_with_entry(telematik_id):
                    await self.directory.withdraw(telematik_id, address)
        if account is not None and owner is not None and owner in entries:
            async with self._alone_with_entry(owner):
                await self.directory.publish(owner, account.address, account.kim_version)

    @asynccontextmanager
    async def _alone_with_entry(self, telematik_id: str) -> AsyncIterator[None]:
        """A write replaces the whole entry, so those of two processes must not overlap."""
        async with self._shared.alone("entry", telematik_id.lower()) as hold:
            yield
            await hold.confirm()
