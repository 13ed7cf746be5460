"""HTTP requests with treq whose time and size are bounded from the connect to the last byte."""

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import treq
from treq.client import HTTPClient
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IReactorTime, IStreamClientEndpoint
from twisted.python.failure import Failure
from twisted.web.client import URI, Agent
from twisted.web.http_headers import Headers
from twisted.web.iweb import IAgentEndpointFactory
from zope.interface import implementer

Dial = Callable[[bool, str, int], IStreamClientEndpoint]
"""The endpoint for: whether TLS is asked for, a host and a port."""

# treq inflates each read whole, and gzip can grow a thousandfold.
_READ_SIZE = 4096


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
        link = _Link(self._dial)
        client = HTTPClient(Agent.usingEndpointFactory(self._reactor, link))
        request = Deferred.fromCoroutine(_request(client, method, url, body, headers, max_size))
        timer = self._clock.callLater(timeout, request.cancel)
        self._under_way.add(request)
        try:
            return await request
        except FetchError:
            raise
        except Exception as error:
            if not timer.active():
                raise FetchTimeout(f"no answer within {timeout:g} seconds") from None
            raise FetchError(_describe(error)) from error
        finally:
            self._under_way.discard(request)
            if timer.active():
                timer.cancel()
            link.abort()


async def _request(
    client: HTTPClient,
    method: str,
    url: str,
    body: bytes | None,
    headers: Mapping[str, str] | None,
    max_size: int,
) -> Response:
    fields = Headers({name: [value] for name, value in (headers or {}).items()})
    response = await client.request(
        method, url, data=body, headers=fields, allow_redirects=False, unbuffered=True
    )
    content = bytearray()
    complete: Deferred[None] = Deferred()

    def collect(block: bytes) -> None:
        if complete.called:
            return
        if len(content) + len(block) > max_size:
            complete.errback(FetchError(f"the answer is larger than {max_size} bytes"))
        else:
            content.extend(block)

    def end(result: Any) -> None:
        if not complete.called:
            complete.callback(result)

    treq.collect(response, collect).addBoth(end)
    await complete
    return Response(response.code, bytes(content))


@implementer(IAgentEndpointFactory, IStreamClientEndpoint)
class _Link:
    """Keeps hold of a request's connection, which treq cannot end once the body has begun."""

    def __init__(self, dial: Dial) -> None:
        self._dial = dial
        self._transport: Any = None

    def endpointForURI(self, uri: URI) -> IStreamClientEndpoint:
        if uri.scheme not in (b"http", b"https"):
            raise FetchError("the address is neither http nor https")
        self._endpoint = self._dial(uri.scheme == b"https", uri.host.decode("ascii"), uri.port)
        return self

    def connect(self, protocolFactory: Any) -> Deferred[Any]:
        protocolFactory.noisy = False
        return self._endpoint.connect(protocolFactory).addCallback(self._connected)

    def abort(self) -> None:
        if self._transport is not None and self._transport.connected:
            self._transport.abortConnection()

    def _connected(self, protocol: Any) -> Any:
        self._transport = tcp = protocol.transport
        while getattr(tcp, "transport", None) is not None:
            tcp = tcp.transport
        tcp.bufferSize = _READ_SIZE
        return protocol


def _describe(error: BaseException) -> str:
    reasons: list[Failure] = getattr(error, "reasons", [])
    if reasons and reasons[0].value is not None:
        return _describe(reasons[0].value)
    if isinstance(error, CancelledError):
        return "kimfd is stopping"
    return str(error) or type(error).__name__
