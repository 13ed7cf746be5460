"""A plain TCP port on loopback, for the sandbox's neighbours."""

from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IListeningPort
from twisted.protocols.policies import WrappingFactory

from kimfd.sandbox.ports import LOOPBACK
from kimfd.services import StartError

_BACKLOG = 1024


class TCPServer(Service):
    """Port 0 takes a free one, and stopping ends every connection."""

    def __init__(self, reactor: Any, title: str, port: int, factory: Any) -> None:
        self._reactor = reactor
        self._title = title
        self._number = port
        self._connections = _Connections(factory)
        self._ports: list[IListeningPort] = []

    @property
    def port(self) -> int:
        self._listen()
        address: Any = self._ports[0].getHost()
        return int(address.port)

    def privilegedStartService(self) -> None:
        self._listen()

    def startService(self) -> None:
        Service.startService(self)
        self._listen()

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        ports, self._ports = self._ports, []
        stopped = [maybeDeferred(port.stopListening) for port in ports]
        return DeferredList([*stopped, *self._connections.abort()])

    def _listen(self) -> None:
        try:
            self._ports = self._ports or self._open(self._number)
        except CannotListenError as error:
            where, cause = f"{LOOPBACK} port {error.port}", error.socketError.strerror
            raise StartError(f"{self._title} cannot listen on {where}: {cause}") from error

    def _open(self, number: int) -> list[IListeningPort]:
        return [self._reactor.listenTCP(number, self._connections, _BACKLOG, LOOPBACK)]


class _Connections(WrappingFactory[Any]):
    noisy = False

    def __init__(self, factory: Any) -> None:
        WrappingFactory.__init__(self, factory)
        self._closed: dict[Any, Deferred[None]] = {}

    def registerProtocol(self, p: Any) -> None:
        self._closed[p] = Deferred()

    def unregisterProtocol(self, p: Any) -> None:
        self._closed.pop(p).callback(None)

    def abort(self) -> list[Deferred[None]]:
        for connection in self._closed:
            connection.transport.abortConnection()
        return list(self._closed.values())
