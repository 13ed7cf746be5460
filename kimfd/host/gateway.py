"""Wire the access gateway."""

import functools
from collections.abc import Awaitable, Callable, Mapping

from kimfd.epa.devices.pages import is_page
from kimfd.epa.dsml import DirectoryProxy
from kimfd.epa.gateway import health
from kimfd.epa.gateway.backends import SERVERS, Backend, Local, Remote, Shielded
from kimfd.epa.gateway.certificates import is_extended_validation
from kimfd.epa.gateway.health import Health
from kimfd.epa.gateway.routes import Component
from kimfd.epa.gateway.service import Gateway
from kimfd.epa.gateway.settings import GatewaySettings
from kimfd.epa.gateway.stapling import LONGEST_PAUSE, Stapler
from kimfd.epa.gateway.trust import AppTrust
from kimfd.epa.settings import PRODUCTION
from kimfd.fetch import Fetcher
from kimfd.host.base import Foundations
from kimfd.host.epa import RecordSystem
from kimfd.pki.tls import ClientCertificate, ServerTLS
from kimfd.pki.tsl.verifier import TSLVerifier
from kimfd.services import Job, OnStop
from kimfd.settings import SettingError, below
from kimfd.ti.directory.settings import DirectorySettings
from kimfd.ti.records import epa_service_name
from kimfd.web.client import Forwarder
from kimfd.web.messages import Handler

_NEEDED = (Component.AUTHN, Component.AUTHZ, Component.DOCUMENTS)


class AccessGateway:
    def __init__(self, host: Foundations, section: GatewaySettings, epa: RecordSystem) -> None:
        self.warnings: list[str] = []
        self._host = host
        self._section = section
        self._epa = epa
        self._verifier = host.link_verifier("gateway", section.verifier)
        self._forwarders: list[Forwarder] = []
        self._backends = self._find_backends()
        timing = host.timing(section.idle_timeout)
        self.gateway = Gateway(
            section, self._backends, self._pages, host.store.shared, epa.system.threads, timing
        )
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
        has_login = self._epa.authn or self._section.backends.authn
        if self._epa.system.settings.separate_logins and not has_login:
            cause = "is missing, and DNS-SD would find the login for connectors"
            raise SettingError("gateway.backends.authn", cause)
        backends: dict[Component, Backend] = {}
        for component in SERVERS:
            url = getattr(self._section.backends, component)
            here = own.get(component) if url is None else None
            backends[component] = Local(here) if here else self._remote(component, url)
        search = self._host.config.directory or DirectorySettings(verifier=self._section.verifier)
        with below("epa"):
            proxy = DirectoryProxy(self._epa.system, self._host.directory(search))
        backends[Component.DIRECTORY] = Local(proxy.interfaces)
        backends[Component.TSL] = backends[Component.OCSP] = Local(self._trust_for_apps())
        return backends

    def _trust_for_apps(self) -> Mapping[str, Handler]:
        for verifier in (self._verifier, *self._host.verifiers.values()):
            if isinstance(verifier, TSLVerifier):
                return AppTrust(verifier.keeper, verifier.fetcher, self._host.clock).interfaces
        self.warnings.append("without a tsl verifier, apps get no trust list and no OCSP answers")
        return {}

    def _remote(self, component: Component, url: str | None) -> Backend:
        host, parties = self._host, SERVERS[component]
        dial = functools.partial(host.dialer.verified, verifier=self._verifier, parties=parties)
        self._forwarders.append(Forwarder(dial, host.clock, self._section.backend_timeout))
        service = epa_service_name(component, host.config.ti.test_domains)
        # SGD 2 is the TI's, and serves all record systems.
        hcid = None if component is Component.SGD2 else self._epa.system.settings.oid
        remote = Remote(self._forwarders[-1], url, host.resolver, service, hcid)
        return remote if component is Component.DOCUMENTS else Shielded(remote)

    def _pages(self, path: str) -> Handler | None:
        if not is_page(path):
            return None
        authz = self._backends[Component.AUTHZ]
        return self._epa.pages if isinstance(authz, Local) else functools.partial(authz.call, path)

    def _tls(self) -> ServerTLS:
        host, key = self._host, "gateway.certificates"
        identities = host.keyring.for_tls(key, self._section.certificates)
        in_production = self._epa.system.settings.environment == PRODUCTION
        if in_production and not all(is_extended_validation(i.certificate) for i in identities):
            self.warnings.append("certificates: one is not Extended Validation (A_14776)")
        fetcher = Fetcher(host.reactor, host.clock, lambda _tls, *to: host.dialer.plain(*to))
        with below("gateway.stapling"):
            stapler = Stapler(identities, self._section.stapling, fetcher, host.clock)
        self.warnings += stapler.warnings
        self.stapling = host.add(Job(host.clock, "Stapling", LONGEST_PAUSE, stapler.refresh))
        host.add(OnStop(fetcher.close))
        tls = ServerTLS(identities, host.clock, ClientCertificate.UNWANTED, stapler.answer_for)
        for user in (stapler.use, tls.use, lambda _: self.stapling.wake()):
            host.keyring.on_renewal(key, user)
        return tls

    def _switch(self, is_open: bool) -> None:
        self._host.listeners["gateway"].set_open(is_open)
        if not is_open:
            self.gateway.sessions.end_all()

    def _stop(self) -> None:
        self.gateway.sessions.end_all()
        for forwarder in self._forwarders:
            forwarder.close()
