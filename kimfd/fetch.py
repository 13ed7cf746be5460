"""HTTP requests with treq whose time and size are bounded from the connect to the last byte."""

import zlib
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import urlsplit

import attrs
import treq
from treq.client import HTTPClient
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import IReactorTime, IStreamClientEndpoint
from twisted.python.failure import Failure
from twisted.web.client import URI, Agent
from twisted.web.http_headers import Headers
from twisted.web.iweb import IAgent, IAgentEndpointFactory, IResponse
from zope.interface import implementer

Dial = Callable[[bool, str, int], IStreamClientEndpoint]
"""The endpoint for: whether TLS is asked for, a host and a port."""

_MAX_HEADER_SIZE = 64 * 1024
_STAND_IN = "host.invalid"
_CUT_OFF = "the connection ended before the answer was whole"


class FetchError(Exception):
    """No complete answer came."""


class FetchTimeout(FetchError):
    pass


@attrs.frozen
class Response:
    status: int
    body: bytes


class Fetcher:
    """Each request has a connection of its own. Redirects are not followed."""

    def __init__(self, reactor: Any, clock: IReactorTime, dial: Dial) -> None:
        self._reactor = reactor
        self._clock = clock
        self._dial = dial
        self._under_way: set[Deferred[Response]] = set()
        self._closed = False

    def close(self) -> None:
        """Fail all requests, now and later."""
        self._closed = True
        for request in list(self._under_way):
            request.cancel()

    async def fetch(
        self,
        method: str,
        url: str,
        *,
        timeout: float,
        max_size: int,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Response:
        if self._closed:
            raise FetchError("kimfd is stopping")
        link = _Link(self._reactor, self._dial, max_size)
        request = Deferred.fromCoroutine(link.fetch(method, url, body, headers or {}))
        timer = self._clock.callLater(timeout, request.cancel)
        self._under_way.add(request)
        try:
            return await request
        except FetchError:
            raise
        except Exception as error:
            if link.overrun:
                raise _too_large(max_size) from None
            if not timer.active():
                raise FetchTimeout(f"no answer within {timeout:g} seconds") from None
            raise FetchError(_describe(error)) from error
        finally:
            self._under_way.discard(request)
            if timer.active():
                timer.cancel()
            link.abort()


@implementer(IAgent, IAgentEndpointFactory, IStreamClientEndpoint)
class _Link:
    """Sits below treq for one request, to do what it does not.

    treq cannot end a connection once the body has begun, takes any number of header lines, and
    inflates gzip, even in layers, without a limit. It takes a reset for the end of a body, fails on
    a cookie that is not ASCII, and refuses IPv6 addresses and host names with `_`.
    """

    def __init__(self, reactor: Any, dial: Dial, max_size: int) -> None:
        self.overrun = False
        self._agent = Agent.usingEndpointFactory(reactor, self)
        self._dial = dial
        self._max_size = max_size
        self._encodings: list[bytes] = []
        self._transport: Any = None
        self._authority = b""
        self._broken = False

    async def fetch(
        self, method: str, url: str, body: bytes | None, headers: Mapping[str, str]
    ) -> Response:
        address = urlsplit(url)
        if not address.hostname or address.port == 0 or address.username is not None:
            raise FetchError("the address is not like http://HOST[:PORT]/PATH")
        self._authority = address.netloc.encode("idna")
        url = address._replace(netloc=_STAND_IN).geturl()
        fields = Headers({name: [value] for name, value in headers.items()})
        response = await HTTPClient(self).request(
            method, url, data=body, headers=fields, allow_redirects=False, unbuffered=True
        )
        content = bytearray()
        await treq.collect(response, content.extend)
        if self.overrun or len(content) > self._max_size:
            raise _too_large(self._max_size)
        if self._broken:  # RFC 9112, 6.3 and 9.8
            raise FetchError(_CUT_OFF)
        return Response(response.code, self._decoded(bytes(content)))

    def request(
        self, method: bytes, uri: bytes, headers: Any = None, bodyProducer: Any = None
    ) -> Deferred[IResponse]:
        uri = uri.replace(_STAND_IN.encode(), self._authority, 1)
        sent: Deferred[IResponse] = self._agent.request(method, uri, headers, bodyProducer)
        return sent.addCallback(self._hide_headers)

    def endpointForURI(self, uri: URI) -> IStreamClientEndpoint:
        if uri.scheme not in (b"http", b"https"):
            raise FetchError("the address is neither http nor https")
        self._endpoint = self._dial(uri.scheme == b"https", uri.host.decode("ascii"), uri.port)
        return self

    def connect(self, protocolFactory: Any) -> Deferred[Any]:
        protocolFactory.noisy = False
        return self._endpoint.connect(protocolFactory).addCallback(self._watch)

    def abort(self) -> None:
        if self._transport is not None and self._transport.connected:
            self._transport.abortConnection()

    def _watch(self, protocol: Any) -> Any:
        self._transport = protocol.transport
        deliver, end = protocol.dataReceived, protocol.connectionLost
        left = self._max_size + _MAX_HEADER_SIZE

        def count(data: bytes) -> None:
            nonlocal left
            left -= len(data)
            if left >= 0:
                deliver(data)
            elif not self.overrun:
                self.overrun = True
                self.abort()

        def note(reason: Failure) -> None:
            self._broken = not isinstance(reason.value, ConnectionDone)
            end(reason)

        protocol.dataReceived, protocol.connectionLost = count, note
        return protocol

    def _hide_headers(self, response: IResponse) -> IResponse:
        self._encodings = response.headers.getRawHeaders(b"content-encoding", [])
        for name in (b"content-encoding", b"set-cookie", b"set-cookie2"):
            response.headers.removeHeader(name)
        return response

    def _decoded(self, content: bytes) -> bytes:
        encoding = b",".join(self._encodings).lower()
        if encoding in (b"", b"identity"):
            return content
        if encoding not in (b"gzip", b"x-gzip"):
            raise FetchError("the answer has an encoding other than gzip")
        inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
        inflated = inflater.decompress(content, self._max_size + 1)
        if len(inflated) > self._max_size:
            raise _too_large(self._max_size)
        if content and (not inflater.eof or inflater.unused_data):
            raise FetchError("the answer is not one whole gzip stream")
        return inflated


def _too_large(max_size: int) -> FetchError:
    return FetchError(f"the answer is larger than {max_size} bytes")


def _describe(error: BaseException) -> str:
    reasons: list[Failure] = getattr(error, "reasons", [])
    if reasons and reasons[0].value is not None:
        return _describe(reasons[0].value)
    if isinstance(error, CancelledError):
        return "kimfd is stopping"
    if isinstance(error, ConnectionDone):
        return _CUT_OFF
    return str(error) or type(error).__name__
