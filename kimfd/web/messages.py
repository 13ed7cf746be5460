"""Requests and responses as handlers see them."""

import json
from collections.abc import AsyncIterable, Awaitable, Callable, Mapping, Sequence
from typing import Any

import attrs

from kimfd.net.gate import VerifiedAddress

Fields = Sequence[tuple[str, str]]


class HTTPError(Exception):
    """Ends a request with this status. The message is for the client, and may be logged."""

    def __init__(self, status: int, message: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers or {}


class BodyFailed(Exception):
    """The source of a `Streamed` body has failed part way."""


@attrs.frozen
class Request:
    """A handler gets it as soon as the header is there. Nothing of the body has been asked for."""

    method: str
    path: str
    """As it was sent, with its percent signs."""
    query: str
    fields: Fields
    """Names in lower case; values as Latin-1, which keeps each byte."""
    length: int | None
    """None for a chunked body."""
    client: VerifiedAddress
    next_block: Callable[[], Awaitable[bytes]]
    """The next part of the body; empty at its end. The first call sends `100 Continue`."""

    def header(self, name: str) -> str | None:
        values = {value for key, value in self.fields if key == name.lower()}
        if len(values) > 1:
            raise HTTPError(400, f"the header {name} is given more than once")
        return values.pop() if values else None

    async def read(self, limit: int) -> bytes:
        too_large = HTTPError(413, f"the body is larger than {limit} bytes")
        if (self.length or 0) > limit:
            raise too_large
        body = bytearray()
        while block := await self.next_block():
            body += block
            if len(body) > limit:
                raise too_large
        return bytes(body)


@attrs.frozen
class Streamed:
    """A body in blocks. `close` is awaited whether or not all of them were sent."""

    length: int | None
    blocks: AsyncIterable[bytes]
    close: Callable[[], Awaitable[object]]


@attrs.frozen
class Response:
    status: int
    fields: Fields = ()
    body: bytes | Streamed = b""


def json_response(status: int, content: Any, content_type: str = "application/json") -> Response:
    body = json.dumps(content, ensure_ascii=False).encode("utf-8", "replace")
    return Response(status, [("Content-Type", content_type), ("Cache-Control", "no-store")], body)


Handler = Callable[[Request], Awaitable[Response]]
