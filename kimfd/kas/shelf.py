"""Take attachments in, and remove them: files, index and quota together."""

import uuid
from contextlib import suppress

import attrs
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.accounts import records as accounts
from kimfd.accounts.limits import Limits
from kimfd.accounts.records import Account
from kimfd.kas import quota, records
from kimfd.kas.form import Fields, UploadForm
from kimfd.store.blobs import Blob
from kimfd.store.errors import StoreError, StoreFull
from kimfd.store.service import Store
from kimfd.store.sql import Transaction
from kimfd.store.transfer import Upload
from kimfd.web.basic import unauthorized
from kimfd.web.messages import HTTPError, Request

log = Logger()

SWEEP_INTERVAL = 60

FORM_ALLOWANCE = 16 * 1024
"""So much of a Content-Length may be the form's, when we judge an upload by its header."""

_LARGEST_STEP = 32 * 2**20
_BATCH = 500

# The quota counts content alone, so tiny uploads could otherwise fill the disk with their index.
_QUOTA_PER_READER = 32 * 1024
_READERS_AT_LEAST = 2000


@attrs.define
class _Share:
    id: str
    account: Account
    limits: Limits
    size: int = 0


class Shelf:
    def __init__(
        self, store: Store, clock: IReactorTime, limits: Limits, max_recipients: int
    ) -> None:
        self.store = store
        self.limits = limits
        self._clock = clock
        self._max_recipients = max_recipients
        self._under_way: set[str] = set()

    def now(self) -> int:
        return int(self._clock.seconds())

    async def add(self, account: Account, request: Request) -> str:
        """The id for the link. When this returns, the attachment survives a power cut."""
        _check_registered(account)
        upload = self.store.upload()
        share = _Share(upload.id, account, self.limits.of(account))
        self._under_way.add(share.id)
        try:
            async with upload:
                fields = await self._receive(request, upload, share)
                link_id, now = str(uuid.uuid4()), self.now()  # A_19380
                await upload.commit(lambda tx, blob: _enter(tx, link_id, blob, share, fields, now))
                share.size = 0
        except StoreFull as error:
            log.error("The store failed: {cause}", cause=str(error))
            raise HTTPError(507, "the service is out of storage, try again later") from None
        finally:
            self._under_way.discard(share.id)
            if share.size:
                with suppress(StoreError):  # then it falls to `free_abandoned`
                    await self.store.database.write(
                        lambda tx: quota.release_pending(tx, [share.id])
                    )
        log.info("Attachment {id} from {user} stored", id=upload.id, user=account.address.text)
        return link_id

    async def delete(self, account: Account, link_id: str) -> bool:
        """Whether this account had such an attachment. A_19383: the file is gone afterwards."""
        now = self.now()

        def delete(tx: Transaction) -> bool:
            attachment = records.find(tx, link_id, now)
            if attachment is None or attachment.account_id != account.id:
                return False
            records.delete(tx, attachment)
            return True

        if deleted := await self.store.database.write(delete):
            self.store.collector.wake()
            await self.store.collector.idle()
        return deleted

    async def free_abandoned(self) -> None:
        """Free what uploads that died had reserved."""
        database, process = self.store.database, self.store.leases.process
        # As a writer, so that it comes after the start has ended the leases of the dead.
        unwatched = await database.write(lambda tx: quota.unwatched(tx, process))
        if abandoned := unwatched - self._under_way:
            await database.write(lambda tx: quota.release_pending(tx, abandoned))

    async def sweep(self) -> None:
        """Delete what has expired (A_19385)."""
        now = self.now()

        def batch(tx: Transaction) -> int:
            expired = records.expired(tx, now, _BATCH)
            for attachment in expired:
                records.delete(tx, attachment)
            return len(expired)

        while await self.store.database.write(batch):
            self.store.collector.wake()

    async def _receive(self, request: Request, upload: Upload, share: _Share) -> Fields:
        announced = max(1, (request.length or 0) - FORM_ALLOWANCE)
        await self._make_room(share, announced, request.length or 1)
        await self.store.check_room(announced)
        form = UploadForm(request.header("Content-Type") or "", self._max_recipients)
        while block := await request.next_block():
            content = form.feed(block)
            if form.size > share.size:
                await self._make_room(share, form.size, form.size + min(form.size, _LARGEST_STEP))
            await upload.write(content)
        return form.finish()

    async def _make_room(self, share: _Share, needed: int, wanted: int) -> None:
        largest, allowed = share.limits.max_mail_size, share.limits.quota
        if needed > largest:  # A_19378
            raise HTTPError(413, f"the attachment is larger than {largest} bytes")
        process = self.store.leases.process
        granted = await self.store.database.write(
            lambda tx: quota.reserve(
                tx, share.id, process, share.account, allowed, needed, min(wanted, largest)
            )
        )
        share.size = granted or 0
        if granted is None:
            raise HTTPError(507, f"the account's quota of {allowed} bytes would be exceeded")


def _enter(
    tx: Transaction, link_id: str, blob: Blob, share: _Share, fields: Fields, now: int
) -> None:
    _check_registered(accounts.find(tx, share.account.address))
    latest = now + share.limits.days_to_live * 86400
    # As with mail, a date that has passed speaks of a wrong clock and must not cost the content.
    expires_at = fields.expires if now < fields.expires < latest else latest
    records.add(tx, link_id, blob, share.account, fields.recipients, expires_at)
    allowed = max(_READERS_AT_LEAST, share.limits.quota // _QUOTA_PER_READER)
    if records.count_readers(tx, share.account) > allowed:
        raise HTTPError(507, f"the account's attachments would have over {allowed} readers in all")


def _check_registered(account: Account | None) -> None:
    if account is None or not account.registered:
        raise unauthorized("a deregistered account cannot upload")
