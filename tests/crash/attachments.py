"""Attachments that are uploaded and deleted, and the quota that they take."""

import hashlib
from urllib.parse import urlsplit

from tests.crash.ledger import Ledger, State, expect, require
from tests.crash.mail import SIZES
from tests.support.kas import FORM, multipart
from tests.support.web import basic

_LEFT_ON_THE_SHELF = 4


def form(content, recipient):
    fields = {"messageID": "<1@x>", "recipients": recipient, "expires": "1 Jan 2099 0:00"}
    return multipart([*fields.items(), ("attachment", content)])


def _digest(content):
    return f"sha256:{hashlib.sha256(content).hexdigest()}"


class AttachmentLoad:
    """An upload without an answer has no link, so the index is asked for what is there."""

    def __init__(self, world, counts):
        self._server = world.server
        self._counts = counts
        account = world.server.accounts[3]
        self._user = account["address"]
        self._login = basic(self._user, account["password"])
        self._ledger = Ledger("attachments")
        self._links = {}
        self._stored = 0
        self.kinds = {"upload": self.upload, "attachment deletion": self.delete}

    async def upload(self, chance):
        content = chance.randbytes(chance.choice(SIZES))
        key = _digest(content)
        self._ledger.offer(key, len(content))
        answer = await self._call("POST", "/attachments/v2.4/attachment", form(content, self._user))
        assert answer.status == 201, answer
        self._links[key] = urlsplit(answer.json["sharedLink"]).path
        self._ledger.accepted(key)
        self._counts["upload"] += 1

    async def delete(self, chance):
        kept = [key for key in self._ledger.those(State.KEPT) if key in self._links]
        for key in kept[:-_LEFT_ON_THE_SHELF]:
            self._ledger.deleting(key)
            answer = await self._call("DELETE", self._links[key])
            assert answer.status in (200, 204), answer
            self._ledger.deleted(key)
            self._counts["attachment deletion"] += 1

    async def check(self):
        found = await self._server.query(
            "SELECT digest, size FROM attachments LEFT JOIN blobs ON blobs.id = blob_id"
        )
        self._ledger.compare(found)
        stored = dict(found)
        for key, link in list(self._links.items()):
            answer = await self._server.http("kas", "GET", link, None, {"recipient": self._user})
            if key in stored:
                require(_digest(answer.body) == key, f"{link} is not whole: {answer.status}")
            else:
                require(answer.status == 404, f"{link} was deleted, but gets {answer.status}")
                del self._links[key]
        self._stored = sum(stored.values())
        sql = "SELECT coalesce(sum(size), 0) FROM quota_shares WHERE pending = 0"
        self._require_quota((await self._server.query(sql))[0][0])

    async def check_at_rest(self):
        """What uploads had reserved when they were cut off is free again."""
        path = "/AccountLimit/v1.0/limit"
        limits = (await self._server.http("account_manager", "GET", path, None, self._login)).json
        self._require_quota(limits["quota"] - limits["remainQuota"])

    def _require_quota(self, used):
        expect(used == self._stored, f"the quota counts {used} bytes for {self._stored} stored")

    def _call(self, method, path, body=None):
        headers = {**self._login, "Content-Type": body and FORM}
        return self._server.http("kas", method, path, body, headers)
