"""The components behind the gateway: in this process, or on other hosts."""

from collections.abc import Mapping
from typing import Protocol
from urllib.parse import urlsplit

import attrs

from kimfd.epa.gateway.routes import Component
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_FD_TLS_C, C_FD_TLS_S, C_ZD_TLS_S
from kimfd.pki.verifier import Party
from kimfd.ti.resolver import LookupFailed, NoSuchName, Resolver
from kimfd.web.client import Forwarder, Target
from kimfd.web.messages import Handler, HTTPError, Request, Response

# Login and authorization may share a host, and with it a certificate.
_ACCESS = frozenset({Role.EPA_AUTHN, Role.EPA_AUTHZ})
_SGD = [Party("SGD", profile, frozenset({Role.SGD})) for profile in (C_FD_TLS_S, C_ZD_TLS_S)]

GATEWAY = Party("gateway", C_FD_TLS_C, _ACCESS)
SERVERS = {
    Component.AUTHN: [Party("login", C_FD_TLS_S, _ACCESS)],
    Component.AUTHZ: [Party("authorization", C_FD_TLS_S, _ACCESS)],
    Component.DOCUMENTS: [Party("document management", C_FD_TLS_S, frozenset({Role.EPA_DVW}))],
    Component.SGD1: _SGD,
    Component.SGD2: _SGD,
}


class Backend(Protocol):
    async def call(self, interface: str, request: Request) -> Response: ...

    async def probe(self) -> None:
        """Raises `HTTPError` if it is down."""


@attrs.frozen
class Local:
    interfaces: Mapping[str, Handler]

    async def call(self, interface: str, request: Request) -> Response:
        if interface not in self.interfaces:
            raise HTTPError(503, f"this host is not set up for {interface}")
        return await self.interfaces[interface](request)

    async def probe(self) -> None:
        pass


@attrs.frozen
class Remote:
    forwarder: Forwarder
    url: str | None
    """Without it, `service` is looked up by DNS-SD."""
    resolver: Resolver
    service: str
    hcid: str | None
    """Picks our own among the providers' instances."""

    async def call(self, interface: str, request: Request) -> Response:
        """An `interface` that starts with a slash is a whole path."""
        target, base = await self._locate()
        path = f"{base.rstrip('/')}/{interface}" if interface else base
        return await self.forwarder.forward(
            target, interface if interface[:1] == "/" else path, request
        )

    async def probe(self) -> None:
        await self.forwarder.probe((await self._locate())[0])

    async def _locate(self) -> tuple[Target, str]:
        if self.url is not None:
            parts = urlsplit(self.url)
            return Target(parts.hostname or "", parts.port or 443), parts.path or "/"
        try:
            instances = await self.resolver.services(self.service)
        except (NoSuchName, LookupFailed) as error:
            raise HTTPError(502, f"{self.service} is not found: {error}") from None
        for instance in instances:
            path = instance.txt.get("path") or "/"
            usable = path.startswith("/") and all("!" <= c <= "~" for c in path)
            if usable and self.hcid in (None, instance.txt.get("hcid")):
                return Target(instance.host, instance.port), path
        raise HTTPError(502, f"{self.service} has no instance for this record system")
