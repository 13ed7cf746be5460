"""The components behind the gateway: in this process, or on other hosts."""

from collections.abc import Mapping
from typing import Protocol
from urllib.parse import urlsplit

import attrs
from twisted.internet.defer import DeferredSemaphore

from kimfd.epa.gateway.routes import Component
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_FD_TLS_C, C_FD_TLS_S, C_ZD_TLS_S
from kimfd.pki.verifier import Party
from kimfd.ti.resolver import LookupFailed, NoSuchName, Resolver
from kimfd.web.client import Forwarder, Target
from kimfd.web.messages import BodyFailed, Handler, HTTPError, Request, Response, Streamed

MAX_BODY = 256 * 1024
"""Of every request but a document call."""

MAX_SOAP_ANSWER = 32 * 2**20

MAX_CALLS = 100
"""Twice this stays below a host's default for `max_connections_per_peer`, with room for probes."""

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
        """An `interface` that starts with a slash is a page's whole path."""
        target, base = await self._locate()
        path = f"{base.rstrip('/')}/{interface}" if interface else base
        if interface.startswith("/"):
            path = interface
        if request.query:  # A_15518
            path += f"?{request.query}"
        return await self.forwarder.forward(target, path, request)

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


@attrs.frozen
class Shielded:
    """For a back end that strangers can call: however slow or many, they hold none of its links."""

    remote: Remote
    _turns: DeferredSemaphore = attrs.Factory(lambda: DeferredSemaphore(MAX_CALLS))

    async def call(self, interface: str, request: Request) -> Response:
        body = await request.read(MAX_BODY)
        blocks = iter([body])

        async def next_block() -> bytes:
            return next(blocks, b"")

        complete = attrs.evolve(request, length=len(body), next_block=next_block)
        async with self._turns:
            return await whole(await self.remote.call(interface, complete))

    async def probe(self) -> None:
        await self.remote.probe()


async def whole(response: Response) -> Response:
    if not isinstance(response.body, Streamed):
        return response
    content = bytearray()
    try:
        async for block in response.body.blocks:
            content += block
            if len(content) > MAX_SOAP_ANSWER:
                raise HTTPError(502, "the back end's answer is too large")
    except BodyFailed as error:
        raise HTTPError(502, str(error)) from None
    finally:
        await response.body.close()
    return attrs.evolve(response, body=bytes(content))
