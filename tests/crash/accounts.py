"""Accounts that are registered and deregistered, in the store and in the directory."""

import itertools
import time

from kimfd.accounts import vouchers
from kimfd.accounts.vouchers import Voucher
from kimfd.pki.identity import Identity
from kimfd.sandbox.token import make_token
from tests.crash.ledger import Ledger, State, expect, require
from tests.support.hosts import PASSWORD
from tests.support.sandboxes import identity

_LEFT_REGISTERED = 1


class AccountLoad:
    """All on one card, so that each change rewrites the directory entry of the others."""

    def __init__(self, world, counts):
        self._server, self._directory = world.server, world.directory
        self._counts = counts
        self._telematik_id = world.server.voucher["telematik_id"]
        self._card = Identity.load(identity(world.server.voucher["card"]))
        self._numbers = itertools.count(1)
        self._accounts, self._registered = Ledger("accounts"), Ledger("registered accounts")
        self._visited = set()
        self.kinds = {"registration": self.register, "deregistration": self.deregister}

    async def voucher(self):
        """The body and the header of a registration with a new voucher."""
        user = f"Neu{next(self._numbers)}@{self._server.domain}"
        password, hashed = vouchers.new_password()
        voucher = Voucher(_reference(user), hashed, int(time.time()))
        await self._server.transaction(lambda tx: vouchers.add(tx, voucher))
        body = {"referenceID": voucher.reference_id, "username": user, "password": PASSWORD}
        return body, {"iniPassword": password}

    def call(self, method, tail, body, headers):
        headers = {"Authorization": f"Bearer {make_token(self._card, time.time())}", **headers}
        path = f"/AccountMgmt/v2.2/account{tail}"
        return self._server.http("account_manager", method, path, body, headers)

    async def register(self, chance):
        body, headers = await self.voucher()
        for ledger in (self._accounts, self._registered):
            ledger.offer(body["username"])
        answer = await self.call("POST", "", body, headers)
        assert answer.status == 204, answer
        for ledger in (self._accounts, self._registered):
            ledger.accepted(body["username"])
        self._counts["registration"] += 1

    async def deregister(self, chance):
        for user in self._registered.those(State.KEPT)[:-_LEFT_REGISTERED]:
            self._registered.deleting(user)
            answer = await self.call("DELETE", f"/{user}", None, {"password": PASSWORD})
            assert answer.status == 204, answer
            self._registered.deleted(user)
            self._counts["deregistration"] += 1

    async def check(self):
        sql = "SELECT address, deregistered_at FROM accounts WHERE telematik_id = ?"
        found = dict(await self._server.query(sql, self._telematik_id))
        self._accounts.compare([(user, None) for user in found])
        self._registered.compare([row for row in found.items() if row[1] is None])
        sql = "SELECT reference_id FROM vouchers WHERE used_at IS NOT NULL"
        used = {reference for (reference,) in await self._server.query(sql)}
        odd = used ^ set(map(_reference, found))
        require(not odd, f"a voucher is used without an account, or the reverse: {sorted(odd)}")
        for user in found.keys() - self._visited:
            with await self._server.pop3({"address": user, "password": PASSWORD}) as client:
                require(await client.count() == 1, f"{user} has not got one welcome")
            self._visited.add(user)

    async def check_at_rest(self):
        listed = {address.lower() for address in self._directory.addresses(self._telematik_id)}
        odd = listed ^ {user.lower() for user in self._registered.those(State.KEPT)}
        expect(not odd, f"the directory and the store differ about {sorted(odd)}")


def _reference(user):
    return user.partition("@")[0]
