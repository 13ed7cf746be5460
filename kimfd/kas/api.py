"""I_Attachment_Services on the wire."""

from collections.abc import Callable

import attrs
from twisted.cred.portal import Portal
from twisted.logger import Logger

from kimfd.accounts.address import Address, AddressError
from kimfd.kas import records
from kimfd.kas.records import Attachment
from kimfd.kas.shelf import Shelf
from kimfd.store.errors import BlobGone
from kimfd.store.shared.service import Throttle
from kimfd.store.sql import Transaction
from kimfd.web.basic import basic_login
from kimfd.web.messages import Fields, HTTPError, Request, Response, Streamed
from kimfd.web.ranges import requested_range
from kimfd.web.rest import API, KIM_152, KIM_153, Dialect, Route

log = Logger()

_UNKNOWN = "there is no such attachment"


@attrs.frozen(kw_only=True)
class Version:
    prefix: str
    dialect: Dialect = KIM_152
    stranger: int = 403
    no_recipient: int = 400
    has_head_and_delete: bool = False


VERSIONS = (
    Version(prefix="/attachments/v2.2", stranger=401, no_recipient=401),  # A_22410
    Version(prefix="/attachments/v2.3"),
    Version(prefix="/attachments/v2.4", dialect=KIM_153, has_head_and_delete=True),
)


@attrs.frozen
class Attachments:
    version: Version
    shelf: Shelf
    throttle: Throttle
    portal: Portal
    authority: Callable[[], str]
    """The host and port in links, which never come from a request."""

    def api(self) -> API:
        routes = [
            Route("POST", "/attachment", self.add),
            Route("GET", "/attachment/*", self.read),
            Route("GET", "/MaxMailSize", self.max_mail_size),
        ]
        if self.version.has_head_and_delete:
            routes.append(Route("HEAD", "/attachment/*", self.probe))
            routes.append(Route("DELETE", "/attachment/*", self.delete))
        return API(self.version.prefix, self.version.dialect, routes)

    async def add(self, request: Request) -> Response:
        link_id = await self.shelf.add(await basic_login(request, self.portal), request)
        link = f"https://{self.authority()}{self.version.prefix}/attachment/{link_id}"  # A_19381
        return self.version.dialect.json(201, {"sharedLink": link})

    async def read(self, request: Request, link_id: str) -> Response:
        attachment, reader = await self._find(request, link_id)
        blob = attachment.blob
        part = requested_range(request, blob.size, _etag(attachment))
        if wait := await self.throttle.wait(f"{blob.id} {reader.key}"):
            raise HTTPError(429, "downloaded too often", {"Retry-After": str(wait)})
        try:
            download = await self.shelf.store.download(blob, part).open()
        except BlobGone:
            raise HTTPError(404, _UNKNOWN) from None
        log.info("Attachment {id} fetched by {reader}", id=blob.id, reader=reader.text)
        body = Streamed(len(part) if part else blob.size, download, download.close)  # A_22428
        if part is None:
            return Response(200, _fields(attachment), body)
        where = ("Content-Range", f"bytes {part.start}-{part.stop - 1}/{blob.size}")
        return Response(206, [*_fields(attachment), where], body)

    async def probe(self, request: Request, link_id: str) -> Response:
        try:
            attachment, _ = await self._find(request, link_id)
        except HTTPError:
            raise HTTPError(404, _UNKNOWN) from None  # the only refusal that HEAD documents
        return Response(200, [*_fields(attachment), ("Content-Length", str(attachment.blob.size))])

    async def delete(self, request: Request, link_id: str) -> Response:
        if not await self.shelf.delete(await basic_login(request, self.portal), link_id):
            raise HTTPError(404, _UNKNOWN)
        return Response(200)

    async def max_mail_size(self, request: Request) -> Response:
        """A_19519, which KIM 1.5.2 has struck in favour of AccountLimit."""
        return self.version.dialect.json(200, {"MaxMailSize": self.shelf.limits.max_mail_size})

    async def _find(self, request: Request, link_id: str) -> tuple[Attachment, Address]:
        text = request.header("recipient")
        if not text:
            raise HTTPError(self.version.no_recipient, "the header recipient is missing")
        try:
            reader = Address.parse(text.rpartition("<")[2].removesuffix(">"))
        except AddressError:
            reader = None
        now = self.shelf.now()

        def find(tx: Transaction) -> tuple[Attachment, Address]:
            if (attachment := records.find(tx, link_id, now)) is None:
                raise HTTPError(404, _UNKNOWN)
            if reader is None or not records.may_read(tx, attachment, reader):
                raise HTTPError(self.version.stranger, "not a recipient of this attachment")
            return attachment, reader

        return await self.shelf.store.database.read(find)


def _etag(attachment: Attachment) -> str:
    return f'"{attachment.blob.id}"'


def _fields(attachment: Attachment) -> Fields:
    return [
        ("Content-Type", "application/octet-stream"),
        ("Accept-Ranges", "bytes"),
        ("ETag", _etag(attachment)),
        ("Cache-Control", "no-store"),
    ]
