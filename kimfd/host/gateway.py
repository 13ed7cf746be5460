"""Wire the access gateway."""

import functools
from collections.abc import Awaitable, Callable, Mapping

from kimfd.epa.devices.pages import is_page
from kimfd.epa.gateway import health
from kimfd.epa.gateway.backends import SERVERS, Backend, Local, Remote
from kimfd.epa.gateway.health import Health
from kimfd.epa.gateway.routes import Component
from kimfd.epa.gateway.service import Gateway
from kimfd.epa.gateway.settings import GatewaySettings
from kimfd.host.base import Foundations, load_identities
from kimfd.host.epa import RecordSystem
from kimfd.pki.tls import ClientCertificate, ServerTLS
from kimfd.services import Job, OnStop
from kimfd.web.client import Forwarder
from kimfd.web.messages import Handler

_NEEDED = (Component.AUTHN, Component.AUTHZ, Component.DOCUMENTS)


class AccessGateway:
    def __init__(self, host: Foundations, section: GatewaySettings, epa: RecordSystem) -> None:
        self._host = host
        self._section = section
        self._epa = epa
        self._verifier = host.link_verifier("gateway", section.verifier)
        self._forwarders: list[Forwarder] = []
        self._backends = self._find_backends()
        timing = host.timing(section.idle_timeout)
        self.gateway = Gateway(section, self._backends, self._pages, epa.system.threads, timing)
        probes: dict[str, Callable[[], Awaitable[object]]] = {
            "the store": lambda: host.store.database.read(lambda tx: tx.one("SELECT 1")),
            **{component: self._backends[component].probe for component in _NEEDED},
        }
        check = Health(probes, self._switch).check
        self.health = host.add(Job(host.clock, "Checking the back ends", health.INTERVAL, check))
        host.listen("gateway", section, [], self.gateway, self._tls())
        host.add(OnStop(self._stop))

    def _find_backends(self) -> Mapping[Component, Backend]:
        own = {Component.AUTHN: self._epa.authn, Component.AUTHZ: self._epa.authz}
        backends: dict[Component, Backend] = {}
        for component in SERVERS:
            url = getattr(self._section.backends, component)
            here = own.get(component) if url is None else None
            backends[component] = Local(here) if here else self._remote(component, url)
        backends[Component.DIRECTORY] = Local({})
        backends[Component.TSL] = backends[Component.OCSP] = Local({})
        return backends

    def _remote(self, component: Component, url: str | None) -> Remote:
        host, parties = self._host, SERVERS[component]
        dial = functools.partial(host.dialer.verified, verifier=self._verifier, parties=parties)
        self._forwarders.append(Forwarder(dial, host.clock, self._section.backend_timeout))
        top = "telematik-test" if host.config.ti.test_domains else "telematik"
        # SGD 2 is the TI's, and serves all record systems.
        hcid = None if component is Component.SGD2 else self._epa.system.settings.oid
        return Remote(
            self._forwarders[-1], url, host.resolver, f"_{component}._tcp.epa.{top}", hcid
        )

    def _pages(self, path: str) -> Handler | None:
        if not is_page(path):
            return None
        authz = self._backends[Component.AUTHZ]
        return functools.partial(authz.call, path) if isinstance(authz, Remote) else self._epa.pages

    def _tls(self) -> ServerTLS:
        identities = load_identities("gateway.certificates", self._section.certificates)
        return ServerTLS(identities, self._host.clock, ClientCertificate.UNWANTED)

    def _switch(self, is_open: bool) -> None:
        self._host.listeners["gateway"].set_open(is_open)
        if not is_open:
            self.gateway.sessions.end_all()

    def _stop(self) -> None:
        self.gateway.sessions.end_all()
        for forwarder in self._forwarders:
            forwarder.close()
