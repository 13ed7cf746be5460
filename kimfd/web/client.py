"""Pass a request on to another server and stream its answer back, over pooled connections."""

from collections.abc import AsyncIterator, Callable
from typing import Any

import attrs
import h11
from twisted.internet.defer import Deferred
from twisted.internet.endpoints import connectProtocol
from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import IDelayedCall, IReactorTime, IStreamClientEndpoint
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure

from kimfd.net.stream import PeerSilent, Stream, StreamClosed
from kimfd.web.messages import BodyFailed, Fields, HTTPError, Request, Response, Streamed
from kimfd.web.sized import SizedBody

IDLE_TIME = 20
MAX_IDLE = 64

# RFC 9110, 7.6.1, and what each hop writes for itself.
_NOT_PASSED_ON = frozenset(
    {"connection", "keep-alive", "proxy-connection", "proxy-authenticate", "proxy-authorization"}
    | {"te", "trailer", "transfer-encoding", "upgrade", "content-length", "host", "expect", "date"}
)


def end_to_end(fields: Fields) -> list[tuple[str, str]]:
    named = {word.strip().lower() for n, v in fields if n == "connection" for word in v.split(",")}
    return [(n, v) for n, v in fields if n not in _NOT_PASSED_ON and n not in named]


@attrs.frozen
class Target:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Forwarder:
    """Fails with `HTTPError` 502 or 504, and after the answer's header with `BodyFailed`."""

    def __init__(
        self, dial: Callable[[str, int], IStreamClientEndpoint], clock: IReactorTime, timeout: float
    ) -> None:
        self._dial = dial
        self._clock = clock
        self._timeout = timeout
        self._idle: dict[_Link, IDelayedCall] = {}
        self._busy: set[_Link] = set()
        self._closed = False

    def close(self) -> None:
        self._closed = True
        for link in [*self._idle, *self._busy]:
            self._drop(link)

    async def probe(self, target: Target) -> None:
        """Make a new connection. An old one could be to a host that is long gone."""
        self._give_back(await self._connect(target))

    async def forward(self, target: Target, path: str, request: Request) -> Response:
        """`request.fields` go on as they are."""
        link = self._take(target) or await self._connect(target)
        self._busy.add(link)
        try:
            head = await link.send(path, request) or await link.next_event()
            while isinstance(head, h11.InformationalResponse):
                head = await link.next_event()
        except BaseException:
            self._drop(link)
            raise
        fields = [(name.decode(), value.decode("latin-1")) for name, value in head.headers]
        named = dict(fields)
        announced = None if "transfer-encoding" in named else named.get("content-length")
        length = None if announced is None else int(announced)
        bodiless = request.method == "HEAD" or head.status_code in (204, 304)

        async def close() -> None:
            self._give_back(link)

        body = Streamed(length, link.body(0 if bodiless else length), close)
        return Response(head.status_code, end_to_end(fields), body)

    def _take(self, target: Target) -> "_Link | None":
        for link in [link for link in reversed(self._idle) if link.target == target]:
            if link.quiet:
                self._idle.pop(link).cancel()
                return link
            self._drop(link)
        return None

    async def _connect(self, target: Target) -> "_Link":
        link = _Link(target, self._clock, self._timeout)
        try:
            connecting = connectProtocol(self._dial(target.host, target.port), link)
            await connecting.addTimeout(self._timeout, self._clock)
        except Exception as error:
            cause = str(error) or type(error).__name__
            raise HTTPError(502, f"no connection to the back end: {cause}") from None
        return link

    def _give_back(self, link: "_Link") -> None:
        self._busy.discard(link)
        if link.recycle() and len(self._idle) < MAX_IDLE and not self._closed:
            self._idle[link] = self._clock.callLater(IDLE_TIME, self._drop, link)
        else:
            self._drop(link)

    def _drop(self, link: "_Link") -> None:
        self._busy.discard(link)
        if (timer := self._idle.pop(link, None)) and timer.active():
            timer.cancel()
        link.stream.abort()


class _Link(Protocol):
    def __init__(self, target: Target, clock: IReactorTime, timeout: float) -> None:
        self.target = target
        self._clock = clock
        self._timeout = timeout
        self._http = h11.Connection(h11.CLIENT)
        self._answered = False
        self._ended_well: Deferred[bool] = Deferred()

    def connectionMade(self) -> None:
        self.stream = Stream(self.transport, self._clock, self._timeout, answers_early=True)

    def dataReceived(self, data: bytes) -> None:
        self.stream.received(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.stream.lost()
        self._ended_well.callback(reason.check(ConnectionDone) is not None)

    @property
    def quiet(self) -> bool:
        return not (self.stream.closed or self.stream.has_input)

    def recycle(self) -> bool:
        if self._answered and self._http.our_state is h11.DONE:
            self._http, self._answered = h11.Connection(h11.CLIENT), False
            self.stream.read_ahead()
        return self._http.our_state is h11.IDLE and self.quiet

    async def send(self, path: str, request: Request) -> Any:
        """The answer's header, if it has come without waiting for the whole request."""
        framing = ("transfer-encoding", "chunked")
        if request.length is not None:
            framing = ("content-length", str(request.length))
        fields = [("host", str(self.target)), framing, *request.fields]
        encoded = [(name.encode(), value.encode("latin-1")) for name, value in fields]
        self._write(h11.Request(method=request.method, target=path, headers=encoded))
        while block := await request.next_block():
            self._write(h11.Data(block))
            try:
                await self.stream.drain()
            except StreamClosed:
                return None
            except PeerSilent:
                raise HTTPError(504, "the back end takes no more of the request") from None
            has_input = self.stream.has_input
            while has_input:
                if not isinstance(head := await self.next_event(), h11.InformationalResponse):
                    return head
                has_input = self.stream.has_input or bool(self._http.trailing_data[0])
        self._write(h11.EndOfMessage())
        return None

    async def next_event(self) -> Any:
        try:
            while (event := self._http.next_event()) is h11.NEED_DATA:
                self._http.receive_data(await self._read())
        except h11.RemoteProtocolError:
            raise HTTPError(502, "the back end's answer is malformed or cut short") from None
        return event

    async def body(self, length: int | None) -> AsyncIterator[bytes]:
        try:
            if length is None:
                while isinstance(event := await self.next_event(), h11.Data):
                    yield bytes(event.data)
                rest, at_the_end = self._http.trailing_data
                # RFC 9112, 9.8: anyone on the way can end TCP, but not say TLS's goodbye.
                if at_the_end and not await self._ended_well:
                    raise BodyFailed("the back end's answer may be cut short")
                self.stream.unread(rest)
            else:
                sized = SizedBody(self._http, self.stream, length)
                while sized.left:
                    if not (block := sized.take(await self._read())):
                        raise BodyFailed("the back end's answer is cut short")
                    yield block
        except HTTPError as error:
            raise BodyFailed(str(error)) from None
        self._answered = True

    async def _read(self) -> bytes:
        try:
            return await self.stream.read_or_end()
        except PeerSilent:
            raise HTTPError(504, "the back end does not answer") from None

    def _write(self, event: h11.Event) -> None:
        for data in self._http.send_with_data_passthrough(event) or ():
            self.stream.write(data)
