"""registerAccount: a card and a voucher make an account."""

import attrs
from twisted.cred.error import UnauthorizedLogin
from twisted.logger import Logger

from kimfd.accountmanager import notices, otp
from kimfd.accountmanager.operations import Changes, Operations
from kimfd.accounts import lockout, records, retirement, vouchers
from kimfd.accounts.address import Address, AddressError, Domains
from kimfd.accounts.records import Account
from kimfd.accounts.vouchers import Voucher
from kimfd.store.sql import Transaction, new_id
from kimfd.web.messages import HTTPError

log = Logger()

_RESERVED = frozenset({"postmaster", "mailer-daemon", "abuse"})
"""Names under which a user could pass for the provider."""


@attrs.frozen(kw_only=True)
class Application:
    telematik_id: str
    reference_id: str
    initial_password: str
    username: str
    changes: Changes


@attrs.frozen
class Registration:
    operations: Operations
    domains: Domains

    async def register(self, application: Application) -> None:
        operations, card = self.operations, application.telematik_id
        voucher = await self._voucher(application)
        address = self._address(application.username)
        if voucher.address not in (None, address):
            raise HTTPError(401, "the voucher is for another address")
        chosen = application.changes.password or ""
        if await operations.hashing.run(vouchers.matches, voucher, chosen):  # A_21385
            raise HTTPError(420, "the new password must differ from the initial one")
        async with operations.listing.alone_with(address):
            old = await operations.database.write(lambda tx: _former_account(tx, address, card))
            # The directory takes a missing version for 1.0.
            blank = old or Account(new_id(), address, "", card, operations.now(), kim_version="1.0")
            new = attrs.evolve(blank, deregistered_at=None, unlisted=False)
            new = await operations.changed(new, application.changes)
            await operations.check_unclaimed(address, card)
            await operations.listing.change(old, new, lambda tx: self._commit(tx, voucher, new))
        log.info("Registration of {user}", user=address.text)  # A_2158

    async def _voucher(self, application: Application) -> Voucher:
        operations, reference_id = self.operations, application.reference_id

        async def attempt() -> Voucher | None:
            found = await operations.database.read(lambda tx: vouchers.find(tx, reference_id))
            password = application.initial_password
            return (
                found if await operations.hashing.run(vouchers.matches, found, password) else None
            )

        try:
            name = f"voucher {vouchers.reference_key(reference_id)}"
            voucher = await operations.checker.count(name, attempt)
        except UnauthorizedLogin as error:
            raise HTTPError(401, str(error).replace("user name", "referenceID")) from None
        if not voucher.usable(operations.now()):
            raise HTTPError(401, "the voucher is used, revoked or expired")
        if voucher.telematik_id not in (None, application.telematik_id):
            raise HTTPError(401, "the voucher is for another card")
        return voucher

    def _address(self, username: str) -> Address:
        try:
            address = Address.parse(username)
        except AddressError as error:
            raise HTTPError(420, f"username: {error}") from None
        if not self.domains.is_own(address):
            raise HTTPError(420, "username: the domain is not one of this provider")
        return address

    def _commit(self, tx: Transaction, voucher: Voucher, account: Account) -> None:
        if not vouchers.redeem(tx, voucher.reference_id, self.operations.now()):
            raise HTTPError(401, "the voucher has just been used")
        if old := _former_account(tx, account.address, account.telematik_id):
            account = attrs.evolve(account, id=old.id)
            records.update(tx, old, account)
            otp.spend(tx, old)
        else:
            records.insert(tx, account)
        lockout.clear(tx, account.address.key)
        self.operations.post(tx, account, *notices.WELCOME)


def _former_account(tx: Transaction, address: Address, card: str | None) -> Account | None:
    """This card's deregistered account, if it still exists. A_20978 bars anyone else's address."""
    account = records.find(tx, address)
    if account is not None and not account.registered and account.telematik_id == card:
        return account
    reserved = address.key.partition("@")[0] in _RESERVED
    if account is not None or reserved or retirement.belonged_to_another(tx, address, card):
        raise HTTPError(409, "the address is taken")
    return None
