"""The one password check that all protocols share, and its `twisted.cred` portal."""

import hashlib
import hmac
import secrets
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

from twisted.cred.checkers import ICredentialsChecker
from twisted.cred.credentials import IUsernamePassword, UsernamePassword
from twisted.cred.error import UnauthorizedLogin
from twisted.cred.portal import IRealm, Portal
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger
from zope.interface import Interface, implementer

from kimfd.accounts import lockout, passwords, records
from kimfd.accounts.address import Address, AddressError
from kimfd.accounts.hashing import Busy
from kimfd.accounts.lockout import Lockout
from kimfd.accounts.records import Account
from kimfd.accounts.settings import AccountSettings
from kimfd.services import Threads
from kimfd.store.database import Database
from kimfd.store.errors import StoreError
from kimfd.store.shared.service import Shared
from kimfd.store.sql import Transaction

T = TypeVar("T")
F = TypeVar("F")

Glance = Callable[[Transaction, Account], None]
"""A cheap look at the store that comes with the login's own, and so before its verdict."""

log = Logger()

REMEMBERED_LOGINS = 100_000
_MAX_UNSAVED = 100_000


class LockedOut(UnauthorizedLogin):
    def __init__(self, wait: int) -> None:
        super().__init__(f"too many wrong passwords, try again in {wait} seconds")
        self.wait = wait


class WrongPassword(UnauthorizedLogin):
    def __init__(self) -> None:
        super().__init__("wrong user name or password")


class IAccount(Interface):
    """The avatar of a login: an `Account`."""


@implementer(ICredentialsChecker)
class PasswordChecker:
    credentialInterfaces = (IUsernamePassword,)

    def __init__(
        self,
        database: Database,
        shared: Shared,
        hashing: Threads,
        clock: IReactorTime,
        settings: AccountSettings,
    ) -> None:
        self._database = database
        self._hashing = hashing
        self._clock = clock
        self._settings = settings
        self._shared = shared
        # Failures that a full disk kept out of the store must count all the same.
        self._unsaved: dict[str, Lockout] = {}
        # Clients poll all day, so a verified password is remembered as a keyed digest. The digest
        # covers the stored hash too, so it is void once the password changes.
        self._secret = secrets.token_bytes(32)
        self._verified: OrderedDict[str, bytes] = OrderedDict()

    def requestAvatarId(self, credentials: Any) -> Deferred[Any]:
        # The account itself serves as the avatar id, which saves the realm a second look-up.
        user, password = credentials.username, credentials.password
        glance = getattr(credentials, "glance", None)
        return Deferred.fromCoroutine(
            self.check(passwords.decode(user), passwords.decode(password), glance)
        )

    async def check(self, user: str, password: str, glance: Glance | None = None) -> Account:
        """Raises `WrongPassword` or `LockedOut`, or `StoreError` or `Busy` if it cannot tell."""
        try:
            address = Address.parse(user)
        except AddressError:
            # Not logged: what was typed may be a password.
            log.warn("Login refused: the user name is no KIM address")
            raise WrongPassword from None

        def look_up(tx: Transaction) -> Account | None:
            if (account := records.find(tx, address)) and glance:
                glance(tx, account)
            return account

        async def attempt(account: Account | None) -> Account | None:
            return account if await self._matches(account, password) else None

        try:
            account = await self._count(address.key, look_up, attempt)
        except UnauthorizedLogin as error:
            log.warn("Login of {user} refused: {cause}", user=address.text, cause=str(error))
            raise
        log.info("Login of {user}", user=address.text)
        return account

    async def count(self, name: str, attempt: Callable[[], Awaitable[T | None]]) -> T:
        """Try the secret that belongs to `name`, under the lock-out. None is a failure."""
        return await self._count(name.lower(), lambda _: None, lambda _: attempt())

    async def _count(
        self,
        name: str,
        look_up: Callable[[Transaction], F],
        attempt: Callable[[F], Awaitable[T | None]],
    ) -> T:
        # Tries on one name take turns, so guesses in parallel cannot outrun the count.
        async with self._shared.alone("login", name):
            state, found = await self._database.read(
                lambda tx: (lockout.load(tx, name), look_up(tx))
            )
            if name in self._unsaved:
                state = max(state, self._unsaved[name])
                await self._save(name, state)
            elif len(self._unsaved) >= _MAX_UNSAVED:
                raise StoreError("failed logins can no longer be counted")
            if wait := state.wait(self._clock.seconds()):
                raise LockedOut(wait)
            if (result := await attempt(found)) is None:
                await self._save(name, state.after_failure(self._clock.seconds(), self._settings))
                raise WrongPassword
            if state.failures:
                self._unsaved.pop(name, None)
                with suppress(StoreError):  # then they go on counting
                    await self._database.write(lambda tx: lockout.clear(tx, name))
            return result

    async def tidy(self) -> None:
        """Forget old failures, and save those that could not be saved."""
        now = int(self._clock.seconds())
        await self._database.write(lambda tx: lockout.forget_old(tx, now))
        for name in list(self._unsaved):
            async with self._shared.alone("login", name):
                if name in self._unsaved:
                    await self._save(name, self._unsaved[name])

    async def _matches(self, account: Account | None, password: str) -> bool:
        if account is None:  # takes as long as a wrong password
            return await self._hashing.run(passwords.matches, passwords.NO_PASSWORD, password)
        proof = f"{account.password_hash}\0{password}".encode()
        digest = hashlib.blake2s(proof, key=self._secret).digest()
        if not hmac.compare_digest(self._verified.get(account.id, b""), digest):
            try:
                if not await self._hashing.run(passwords.matches, account.password_hash, password):
                    return False
            except Busy:
                # This try is not counted, so the digest must not go on answering guesses.
                self._verified.pop(account.id, None)
                raise
            self._verified[account.id] = digest
        self._verified.move_to_end(account.id)
        if len(self._verified) > REMEMBERED_LOGINS:
            self._verified.popitem(last=False)
        return True

    async def _save(self, name: str, state: Lockout) -> None:
        try:
            # Another process may have counted on since this state was reached.
            await self._database.write(
                lambda tx: lockout.save(tx, name, max(state, lockout.load(tx, name)))
            )
        except StoreError as error:
            log.error("A lock-out is kept in memory only: {cause}", cause=str(error))
            self._unsaved[name] = state
        else:
            self._unsaved.pop(name, None)


@implementer(IRealm)
class AccountRealm:
    def requestAvatar(
        self, avatarId: Any, mind: object, *interfaces: type[Interface]
    ) -> tuple[type[Interface], Any, Callable[[], None]]:
        if IAccount not in interfaces:
            raise NotImplementedError("the only avatar is IAccount")
        return IAccount, avatarId, lambda: None


def make_portal(checker: PasswordChecker) -> Portal:
    return Portal(AccountRealm(), [checker])


class _Credentials(UsernamePassword):
    def __init__(self, user: bytes, password: bytes, glance: Glance | None) -> None:
        super().__init__(user, password)
        self.glance = glance


async def log_in(
    portal: Portal, user: bytes, password: bytes, glance: Glance | None = None
) -> Account:
    _, avatar, _ = await portal.login(_Credentials(user, password, glance), None, IAccount)
    assert isinstance(avatar, Account)
    return avatar
