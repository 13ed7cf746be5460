"""The admin port: liveness, readiness, metrics and the console, in plain HTTP."""

import ipaddress
from pathlib import Path
from typing import Any

import attrs
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.protocol import Factory
from twisted.logger import Logger
from twisted.protocols.policies import WrappingFactory

from kimfd.net.conversation import Timing
from kimfd.net.gate import VerifiedAddress
from kimfd.net.ports import Ports
from kimfd.ops import access, metrics
from kimfd.ops.monitor import Monitor
from kimfd.settings import IPAddress, Port, SettingError
from kimfd.web.messages import Handler, HTTPError, Request, Response, json_response
from kimfd.web.server import Site

log = Logger()

_MAX_DISCARDED = 4096
_MAX_CONNECTIONS = 256
_MAX_PER_PEER = 32


@attrs.frozen(kw_only=True)
class AdminSettings:
    port: Port = Port(9464)
    interface: IPAddress = IPAddress("127.0.0.1")
    token_file: Path | None = None
    explain_refusals: bool = False

    def __attrs_post_init__(self) -> None:
        if self.token_file is None and not ipaddress.ip_address(self.interface).is_loopback:
            raise SettingError("token_file", "is missing, and an interface off loopback needs it")


class AdminPort(Service):
    def __init__(
        self,
        ports: Ports,
        settings: AdminSettings,
        timing: Timing,
        monitor: Monitor,
        console: Handler,
    ) -> None:
        self._ports = ports
        self._settings = settings
        self._token = access.read_token(settings.token_file) if settings.token_file else None
        self._monitor = monitor
        self._console = console
        self._factory = _Limited(_Plain(Site(self._answer, timing, _MAX_DISCARDED)))
        self._port: Any = None

    @property
    def port(self) -> int:
        return int(self._port.getHost().port)

    def privilegedStartService(self) -> None:
        if self._port is None:
            interface, port = self._settings.interface, self._settings.port
            self._port = self._ports.listen("admin", interface, port, self._factory)

    def startService(self) -> None:
        self.privilegedStartService()
        Service.startService(self)
        where = f"{self._settings.interface} port {self.port}"
        log.info("{title} listens on {where}", title="admin", where=where)

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        port, self._port = self._port, None
        waits = [maybeDeferred(port.stopListening)] if port else []
        for connection in list(self._factory.protocols):
            waits.append(connection.wrappedProtocol.finished())
            connection.transport.abortConnection()
        return DeferredList(waits)

    async def _answer(self, request: Request) -> Response:
        try:
            access.admit(request, self._token)
        except HTTPError as error:
            response = json_response(error.status, {"message": str(error)})
            return attrs.evolve(response, fields=[*response.fields, *error.headers.items()])
        match request.method, request.path:
            case "GET" | "HEAD", "/livez":
                return json_response(200, {"alive": True})
            case "GET" | "HEAD", "/readyz":
                faults = await self._monitor.faults()
                return json_response(503 if faults else 200, {"faults": faults})
            case "GET" | "HEAD", "/metrics":
                fields = [("Content-Type", CONTENT_TYPE_PLAIN_0_0_4)]
                return Response(200, fields, metrics.exposition(await self._monitor.state()))
        return await self._console(request)


class _Limited(WrappingFactory[Any]):
    noisy = False

    def buildProtocol(self, addr: Any) -> Any:
        peers = [connection.getPeer().host for connection in self.protocols]
        crowded = len(peers) >= _MAX_CONNECTIONS or peers.count(addr.host) >= _MAX_PER_PEER
        return None if crowded else super().buildProtocol(addr)


class _Plain(Factory[Any]):
    noisy = False

    def __init__(self, site: Site) -> None:
        self._site = site

    def buildProtocol(self, addr: Any) -> Any:
        return self._site.buildProtocol(VerifiedAddress(addr, None, b""))
