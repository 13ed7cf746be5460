"""Plain HTTP on loopback, for the sandbox's neighbours that take only small requests."""

from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IListeningPort, IReactorTCP
from twisted.protocols.policies import WrappingFactory
from twisted.web.resource import Resource
from twisted.web.server import Request, Site

from kimfd.sandbox.ports import LOOPBACK
from kimfd.services import StartError

MAX_BODY = 16 * 1024

_BACKLOG = 1024
_TOO_LARGE = b"HTTP/1.1 413 Content Too Large\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"


class HTTPServer(Service):
    """Keeps no access log. Port 0 takes a free one, and stopping ends every connection."""

    def __init__(self, reactor: IReactorTCP, title: str, port: int, root: Resource) -> None:
        self._reactor = reactor
        self._title = title
        self._number = port
        self._connections = _Connections(_Site(root, _Request, parsePOSTFormSubmission=False))
        self._port: IListeningPort | None = None

    @property
    def url(self) -> str:
        address: Any = self._listen().getHost()
        return f"http://{LOOPBACK}:{address.port}"

    def privilegedStartService(self) -> None:
        self._listen()

    def startService(self) -> None:
        Service.startService(self)
        self._listen()

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        port, self._port = self._port, None
        stopped = [maybeDeferred(port.stopListening)] if port else []
        return DeferredList([*stopped, *self._connections.abort()])

    def _listen(self) -> IListeningPort:
        if self._port is None:
            factory: Any = self._connections
            try:
                self._port = self._reactor.listenTCP(self._number, factory, _BACKLOG, LOOPBACK)
            except CannotListenError as error:
                where, cause = f"{LOOPBACK} port {self._number}", error.socketError.strerror
                raise StartError(f"{self._title} cannot listen on {where}: {cause}") from error
        return self._port


class _Connections(WrappingFactory[Any]):
    noisy = False

    def __init__(self, site: Site) -> None:
        WrappingFactory.__init__(self, site)
        self._closed: dict[Any, Deferred[None]] = {}

    def registerProtocol(self, p: Any) -> None:
        self._closed[p] = Deferred()

    def unregisterProtocol(self, p: Any) -> None:
        self._closed.pop(p).callback(None)

    def abort(self) -> list[Deferred[None]]:
        for connection in self._closed:
            connection.transport.abortConnection()
        return list(self._closed.values())


class _Site(Site):
    noisy = False

    def log(self, request: object) -> None:
        pass


class _Request(Request):
    """Refuses a large body as it arrives, where Twisted would spool all of it first."""

    _received = 0

    def gotLength(self, length: int | None) -> None:
        Request.gotLength(self, 0)  # in memory, whatever length is announced

    def handleContentChunk(self, data: bytes) -> None:
        before, self._received = self._received, self._received + len(data)
        if self._received <= MAX_BODY:
            Request.handleContentChunk(self, data)
        elif before <= MAX_BODY:
            self.channel.write(_TOO_LARGE)
            self.channel.loseConnection()

    def process(self) -> None:
        if self._received <= MAX_BODY:
            Request.process(self)
