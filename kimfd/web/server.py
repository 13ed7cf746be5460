"""HTTP/1.1 on h11, with the handler in charge of when the body is read.

twisted.web says `100 Continue` and takes in the whole body before a resource sees the request, and
has no public way to do otherwise.
"""

from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from time import perf_counter
from typing import Any
from urllib.parse import urlsplit

import attrs
import h11
from twisted.internet import task
from twisted.logger import Logger
from twisted.web.http import datetimeToString

from kimfd import debug
from kimfd.meter import overheard
from kimfd.net.conversation import Conversation, Timing
from kimfd.net.gate import VerifiedAddress
from kimfd.net.stream import Interrupted, PeerSilent
from kimfd.store.errors import StoreError
from kimfd.web.messages import (
    BodyFailed,
    Handler,
    HTTPError,
    Request,
    Response,
    Streamed,
    json_response,
)
from kimfd.web.sized import SizedBody

log = Logger()

MAX_HEADER_SIZE = 32 * 1024
HEADER_TIMEOUT = 30
MAX_REFUSALS = 20
MIN_BODY_RATE = 1024
"""Bytes a second, on average, after a head start of the idle time."""

_LINGER = 10
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "DELETE"})
_REASONS = {status.value: status.phrase for status in HTTPStatus} | {420: "Policy Not Fulfilled"}


@attrs.frozen
class Site:
    """What every connection on a port shares."""

    handler: Handler
    timing: Timing
    max_discarded: int
    """How much of a refused body is read; many clients look for the status only afterwards."""
    keep_alive: Callable[[], float | None] = lambda: None
    """How long a connection may wait for its next request, if not the usual patience."""

    def buildProtocol(self, addr: VerifiedAddress) -> "HTTPServer":
        return HTTPServer(self, addr)

    def turn_away(self, addr: VerifiedAddress) -> "HTTPServer":
        return HTTPServer(attrs.evolve(self, handler=_busy, max_discarded=0), addr)


async def _busy(request: Request) -> Response:
    response = json_response(503, {"message": "too many connections, try again later"})
    more = [("Retry-After", "10"), ("Connection", "close")]
    return attrs.evolve(response, fields=[*response.fields, *more])


class HTTPServer(Conversation):
    def __init__(self, site: Site, client: VerifiedAddress) -> None:
        super().__init__(site.timing)
        self._site = site
        self._client = client
        self._http = h11.Connection(h11.SERVER, MAX_HEADER_SIZE)
        self._body: SizedBody | None = None
        self._deadline = 0.0
        self._method = ""
        self._refusals = 0
        self._keep_alive = site.timing.patience

    async def converse(self) -> None:
        with suppress(PeerSilent, Interrupted):
            while await self._exchange():
                self._http = h11.Connection(h11.SERVER, MAX_HEADER_SIZE)
        self.stream.close(self.timing.patience)

    async def _exchange(self) -> bool:
        """Whether the connection can carry another."""
        try:
            request = await self._next_request()
        except HTTPError as error:
            self.meter.refuse(f"http_{error.status}", str(error))
            response = json_response(error.status, {"message": str(error)})
            await self._send(response, self._method == "HEAD", last=True)
            return False
        self._deadline = self._now() + self.timing.patience
        response = await self._answer(request)
        unread = self._has_more_body()
        self._keep_alive = self._site.keep_alive() or self.timing.patience
        self._refusals += response.status >= 400
        last = unread or self._refusals >= MAX_REFUSALS
        await self._send(response, request.method == "HEAD", last)
        if unread:
            await self._discard_body()
        return not unread and self._http.our_state is h11.DONE

    def _has_more_body(self) -> bool:
        return (
            self._http.their_state is h11.SEND_BODY if self._body is None else self._body.left > 0
        )

    async def _answer(self, request: Request) -> Response:
        causes: list[str] = []
        if self.meter.on_refusal:  # a reply often keeps its cause from the client
            overheard.set(causes)
        began = perf_counter()
        response = await self._site.handler(request)
        method = request.method if request.method in _METHODS else "other"
        self.meter.observe(perf_counter() - began, "request", method)
        if (status := response.status) >= 400:
            # A back end may answer with any number.
            cause = f"http_{status if status in _REASONS else 'other'}"
            self.meter.refuse(cause, f"{method}: {status} {'; '.join(causes)}")
        return response

    async def _next_request(self) -> Request:
        self.stream.patience = self.timing.patience
        await self.take_turn(pipelined=self.stream.has_input)
        self.stream.patience = self._keep_alive
        await self.stream.next_request()
        self._http.receive_data(await self.stream.read())
        self._deadline = self._now() + HEADER_TIMEOUT
        self._method = ""
        head = await self._next_event()
        self._method = head.method.decode()
        fields = [(name.decode(), value.decode("latin-1")) for name, value in head.headers]
        if len(head.target) + sum(len(n) + len(v) for n, v in fields) > MAX_HEADER_SIZE:
            raise HTTPError(431, f"the header is larger than {MAX_HEADER_SIZE} bytes")
        framing = {n: v for n, v in fields if n in ("content-length", "transfer-encoding")}
        if len(framing) > 1:  # RFC 9112, 6.3
            raise HTTPError(400, "Content-Length and Transfer-Encoding exclude each other")
        length = None if "transfer-encoding" in framing else int(framing.get("content-length", 0))
        self._body = None if length is None else SizedBody(self._http, self.stream, length)
        path, query = _split_target(head.target.decode("ascii"))
        return Request(self._method, path, query, fields, length, self._client, self._next_block)

    async def _next_block(self) -> bytes:
        if self._http.they_are_waiting_for_100_continue and self._has_more_body():
            self._write(h11.InformationalResponse(status_code=100, reason="Continue", headers=[]))
            self._deadline = self._now() + self.timing.patience
        while self._has_more_body():
            block = self._body.take(await self._read()) if self._body else await self._next_chunk()
            if block:
                self.meter.count("bytes", "in", by=len(block))
                self._deadline += len(block) / MIN_BODY_RATE
                await self.take_turn(pipelined=len(block) < 1024)  # a flood of tiny chunks
                return block
        return b""

    async def _next_chunk(self) -> bytes:
        event = await self._next_event()
        if isinstance(event, h11.Data):
            return bytes(event.data)
        self.stream.unread(self._http.trailing_data[0])
        return b""

    async def _next_event(self) -> Any:
        try:
            while (event := self._http.next_event()) is h11.NEED_DATA:
                self._http.receive_data(await self._read())
        except h11.RemoteProtocolError as error:
            status = 431 if error.error_status_hint == 431 else 400
            raise HTTPError(
                status, "the request is not well-formed HTTP/1.1, or too large"
            ) from None
        return event

    async def _read(self) -> bytes:
        self.stream.patience = max(0, min(self.timing.patience, self._deadline - self._now()))
        try:
            return await self.stream.read()
        except PeerSilent:
            raise HTTPError(408, "the request is coming too slowly") from None

    async def _send(self, response: Response, head_only: bool, last: bool) -> None:
        body, status = response.body, response.status
        if debug.readers:
            debug.note(self, f"{self._method if self._method in _METHODS else 'other'} {status}")
        length = body.length if isinstance(body, Streamed) else len(body)
        fields = [("Date", datetimeToString(self._now()).decode()), *response.fields]
        if length is not None and status not in (204, 304) and "Content-Length" not in dict(fields):
            fields.append(("Content-Length", str(length)))
        if last:
            fields.append(("Connection", "close"))
        encoded = [(name.encode(), value.encode("latin-1")) for name, value in fields]
        self.stream.patience = self.timing.patience
        try:
            self._write(
                h11.Response(status_code=status, reason=_REASONS.get(status, ""), headers=encoded)
            )
            if not head_only:
                await self._send_body(body)
            self._write(h11.EndOfMessage())
        except (BodyFailed, StoreError, PeerSilent, Interrupted) as error:
            self.stream.abort()  # so that the client cannot take a part for the whole
            log.error("A download was cut off: {cause}", cause=str(error) or type(error).__name__)
        finally:
            if isinstance(body, Streamed):
                await body.close()

    async def _send_body(self, body: bytes | Streamed) -> None:
        if isinstance(body, Streamed):
            async for block in body.blocks:
                self._write(h11.Data(block))
                self.meter.count("bytes", "out", by=len(block))
                await self.stream.drain()
        elif body:
            self._write(h11.Data(body))
            self.meter.count("bytes", "out", by=len(body))

    async def _discard_body(self) -> None:
        left = self._site.max_discarded
        self._deadline = self._now() + _LINGER
        with suppress(HTTPError):
            while left >= 0 and (block := await self._next_block()):
                left -= len(block)
        if left < 0:
            for _ in range(2):  # an abort drops the reply, unless the reactor has polled since
                await task.deferLater(self.timing.reactor, 0)
            self.stream.abort()

    def _write(self, event: h11.Event) -> None:
        for data in self._http.send_with_data_passthrough(event) or ():
            self.stream.write(data)

    def _now(self) -> float:
        return self.timing.clock.seconds()


def _split_target(target: str) -> tuple[str, str]:
    if not target.startswith("/"):  # RFC 9112, 3.2.2: the absolute form
        try:
            parts = urlsplit(target)
        except ValueError:
            raise HTTPError(400, "the request's target is malformed") from None
        return parts.path, parts.query
    path, _, query = target.partition("?")
    return path, query
