"""The admin port: liveness, readiness and metrics, in plain HTTP on loopback."""

import ipaddress
from collections.abc import Awaitable, Callable
from typing import Any

import attrs
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.error import CannotListenError
from twisted.internet.protocol import Factory
from twisted.protocols.policies import WrappingFactory

from kimfd.net.conversation import Timing
from kimfd.net.gate import VerifiedAddress
from kimfd.services import StartError
from kimfd.settings import IPAddress, Port, SettingError
from kimfd.web.messages import Request, Response, json_response
from kimfd.web.server import Site

_MAX_DISCARDED = 4096


@attrs.frozen(kw_only=True)
class AdminSettings:
    port: Port = Port(9464)
    interface: IPAddress = IPAddress("127.0.0.1")

    def __attrs_post_init__(self) -> None:
        if not ipaddress.ip_address(self.interface).is_loopback:
            raise SettingError("interface", "must be a loopback address: this port has no login")


class AdminPort(Service):
    """`faults` says why the host cannot do its work; `metrics` gives Prometheus's text format."""

    def __init__(
        self,
        reactor: Any,
        settings: AdminSettings,
        timing: Timing,
        faults: Callable[[], Awaitable[list[str]]],
        metrics: Callable[[], Awaitable[bytes]],
    ) -> None:
        self._reactor = reactor
        self._settings = settings
        self._faults = faults
        self._metrics = metrics
        self._factory = WrappingFactory(_Plain(Site(self._answer, timing, _MAX_DISCARDED)))
        self._factory.noisy = False
        self._port: Any = None

    @property
    def port(self) -> int:
        return int(self._port.getHost().port)

    def startService(self) -> None:
        port, interface = self._settings.port, self._settings.interface
        try:
            self._port = self._reactor.listenTCP(port, self._factory, interface=interface)
        except CannotListenError as error:
            cause = error.socketError.strerror
            raise StartError(f"admin cannot listen on {interface} port {port}: {cause}") from error
        Service.startService(self)

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        port, self._port = self._port, None
        waits = [maybeDeferred(port.stopListening)] if port else []
        for connection in list(self._factory.protocols):
            waits.append(connection.wrappedProtocol.finished())
            connection.transport.abortConnection()
        return DeferredList(waits)

    async def _answer(self, request: Request) -> Response:
        match request.method, request.path:
            case "GET" | "HEAD", "/livez":
                return json_response(200, {"alive": True})
            case "GET" | "HEAD", "/readyz":
                faults = await self._faults()
                return json_response(503 if faults else 200, {"faults": faults})
            case "GET" | "HEAD", "/metrics":
                fields = [("Content-Type", CONTENT_TYPE_PLAIN_0_0_4)]
                return Response(200, fields, await self._metrics())
        return json_response(404, {"message": "this port serves GET /livez, /readyz and /metrics"})


class _Plain(Factory[Any]):
    noisy = False

    def __init__(self, site: Site) -> None:
        self._site = site

    def buildProtocol(self, addr: Any) -> Any:
        return self._site.buildProtocol(VerifiedAddress(addr, None, b""))
