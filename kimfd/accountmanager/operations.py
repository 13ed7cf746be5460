"""The operations of I_AccountManager_Service, the same for every version of the interface.

Refusals carry the status of the newest version; `versions` translates.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import attrs
from twisted.cred.error import UnauthorizedLogin
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.accountmanager import notices, otp
from kimfd.accountmanager.listing import Listing, listed_under
from kimfd.accounts import absence, passwords, records
from kimfd.accounts.absence import Absence
from kimfd.accounts.address import Address
from kimfd.accounts.login import PasswordChecker
from kimfd.accounts.records import Account
from kimfd.accounts.settings import AccountSettings
from kimfd.services import Threads
from kimfd.store.database import Database
from kimfd.store.sql import Transaction
from kimfd.web.messages import HTTPError

log = Logger()

KIM_VERSIONS = ("1.0", "1.5", "1.5+")


@attrs.frozen
class Caller:
    """Someone who has shown a card and the account's password."""

    telematik_id: str
    account: Account


@attrs.frozen(kw_only=True)
class Changes:
    """None leaves a thing as it is."""

    password: str | None = None
    kim_version: str | None = None
    days_to_live: int | None = None
    unlisted: bool | None = None


@attrs.frozen
class Operations:
    database: Database
    listing: Listing
    checker: PasswordChecker
    hashing: Threads
    clock: IReactorTime
    settings: AccountSettings
    post: notices.Post

    def now(self) -> int:
        return int(self.clock.seconds())

    async def identify(self, telematik_id: str, user: str, password: str) -> Caller:
        try:
            return Caller(telematik_id, await self.checker.check(user, password))
        except UnauthorizedLogin as error:
            raise HTTPError(401, str(error)) from None

    @asynccontextmanager
    async def owned(self, caller: Caller) -> AsyncIterator[Account]:
        """The account as it is now, if the card is its owner's (A_2187)."""
        async with self._current(caller) as account:
            foreign = account.telematik_id not in (None, caller.telematik_id)
            # The directory cannot vouch for an address that is not meant to be in it.
            if not foreign and (listed_under(account) or account.telematik_id is None):
                listed = await self.listing.directory.addresses(caller.telematik_id)
                foreign = account.address not in listed
            if foreign:
                raise HTTPError(401, "the address is not on the directory entry of this card")
            owned = attrs.evolve(account, telematik_id=caller.telematik_id)
            if owned != account:  # an operator has added it without a Telematik-ID
                await self.database.write(lambda tx: records.update(tx, account, owned))
            yield owned

    async def changed(self, account: Account, changes: Changes) -> Account:
        """The account with these changes, if the rules allow them. Nothing is stored."""
        if changes.kim_version not in (None, *KIM_VERSIONS):
            raise HTTPError(422, f"kimVersion must be one of {', '.join(KIM_VERSIONS)}")
        fields = {name: v for name, v in attrs.asdict(changes).items() if v is not None}
        if (password := fields.pop("password", None)) is not None:
            shortest = self.settings.min_password_length
            if cause := passwords.weakness(password, account.address.text, shortest):
                raise HTTPError(420, cause)
            fields["password_hash"] = await self.hashing.run(passwords.make_hash, password)
        return attrs.evolve(account, **fields)

    async def set_account(self, caller: Caller, changes: Changes, old_password: str) -> None:
        if changes.password is not None and passwords.same(changes.password, old_password):
            raise HTTPError(420, "the new password must differ from the old one")
        async with self.owned(caller) as account:
            await self._replace(account, await self.changed(account, changes))

    async def deregister(self, caller: Caller) -> None:
        async with self.owned(caller) as account:
            if account.registered:
                await self._replace(account, attrs.evolve(account, deregistered_at=self.now()))
                log.info("Deregistration of {user}", user=account.address.text)  # A_2158

    async def revoke_deregistration(self, caller: Caller) -> None:
        async with self.owned(caller) as account:
            if account.registered:
                raise HTTPError(403, "the account is not deregistered")
            await self._replace(account, attrs.evolve(account, deregistered_at=None))
            log.info("Deregistration of {user} revoked", user=account.address.text)

    async def issue_otp(self, caller: Caller) -> str:
        async with self.owned(caller) as account:
            now = self.now()
            return await self.database.write(lambda tx: otp.issue(tx, account, now))

    async def move_to_card(self, caller: Caller, password: str) -> None:
        """A_21378: the one-time password stands for the old card."""
        async with self._current(caller) as account:
            if (
                await self.database.read(lambda tx: _otp_expiry(tx, account, password))
                <= self.now()
            ):
                raise HTTPError(408, "the one-time password has expired")
            moved = attrs.evolve(account, telematik_id=caller.telematik_id)
            await self._replace(account, moved, spent_otp=password)
            log.info("{user} has moved to another card", user=account.address.text)

    async def get_absence(self, caller: Caller) -> Absence:
        async with self.owned(caller) as account:
            return await self.database.read(lambda tx: absence.load(tx, account))

    async def set_absence(self, caller: Caller, given: Absence) -> None:
        """A text or date that `given` leaves out stays. A missing `active` counts as false."""
        fields = {name: value for name, value in attrs.asdict(given).items() if value is not None}
        async with self.owned(caller) as account:

            def save(tx: Transaction) -> None:
                old = absence.load(tx, account)
                new = attrs.evolve(old, **fields)
                if new.starts_at and new.ends_at is not None and new.ends_at < new.starts_at:
                    raise HTTPError(400, "endDate is before startDate")
                absence.save(tx, account, new)
                if new.active and not old.active:
                    self.post(tx, account, *notices.ABSENCE)

            await self.database.write(save)

    @asynccontextmanager
    async def _current(self, caller: Caller) -> AsyncIterator[Account]:
        address = caller.account.address
        async with self.listing.alone_with(address):
            account = await self.database.read(lambda tx: records.find(tx, address))
            if account is None or account.password_hash != caller.account.password_hash:
                raise HTTPError(401, "the password has just been changed")
            yield account

    async def _replace(self, old: Account, new: Account, spent_otp: str | None = None) -> None:
        def commit(tx: Transaction) -> None:
            if spent_otp is not None:  # the lock may have been lost since the first look
                _otp_expiry(tx, old, spent_otp)
            if not records.update(tx, old, new):
                raise HTTPError(404, "the account has just been deleted")
            if spent_otp or not new.registered or new.password_hash != old.password_hash:
                otp.spend(tx, old)

        if listed_under(new) not in (None, listed_under(old)):
            await self.check_unclaimed(new.address, listed_under(old), listed_under(new))
        await self.listing.change(old, new, commit)

    async def check_unclaimed(self, address: Address, *own: str | None) -> None:
        if await self.listing.directory.owners(address) - set(own):  # A_21531
            raise HTTPError(500, "the address is on another directory entry")


def _otp_expiry(tx: Transaction, account: Account, password: str) -> int:
    if (expiry := otp.expiry(tx, account, password)) is None:
        raise HTTPError(403, "the one-time password is wrong, replaced or used")
    return expiry
