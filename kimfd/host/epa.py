"""Wire the components of the ePA that a host's sections ask for."""

from collections.abc import Awaitable, Callable, Mapping

from cryptography import x509

from kimfd.epa.authn import Authentication
from kimfd.epa.authz import Authorization
from kimfd.epa.devices import DevicePages, Devices
from kimfd.epa.devices.pages import is_page
from kimfd.epa.gateway.backends import GATEWAY
from kimfd.epa.gateway.environment import check_trust
from kimfd.epa.notifications.sender import Notifier
from kimfd.epa.saml.checker import AssertionChecker
from kimfd.epa.settings import AuthzSettings, EPASettings, Side
from kimfd.epa.system import System
from kimfd.host.base import HOUR, Foundations
from kimfd.pki.certificates import read_certificates
from kimfd.pki.errors import Refused
from kimfd.pki.tls import ClientCertificate
from kimfd.pki.tsl.verifier import TSLVerifier
from kimfd.services import Job
from kimfd.settings import SettingError, below
from kimfd.web.messages import Handler, Request, Response, json_response
from kimfd.web.server import Site
from kimfd.web.settings import WebSettings

_MAX_DISCARDED = 2**20
_SWEEP_INTERVAL = 60


class RecordSystem:
    """`authn` and `authz` have the insurants' interfaces, which only a gateway may serve."""

    def __init__(self, host: Foundations, settings: EPASettings) -> None:
        self._host = host
        verifier = host.verifier("epa", settings.verifier)
        for each in host.verifiers.values():
            if isinstance(each, TSLVerifier):
                with below("epa"):
                    check_trust(settings.environment, each.keeper.state.anchors.current)
        threads = host.threads("xml", 2)
        self.system = System(settings, host.store.database, host.clock, threads, verifier)
        self.authn: Mapping[str, Handler] = {}
        self.authz: Mapping[str, Handler] = {}
        self._connectors_login: Mapping[str, Handler] = {}
        self.pages: DevicePages | None = None
        self.jobs: list[Job] = []
        logins = self._add_authn()
        if host.config.authz:
            self._add_authz(host.config.authz, logins)
        if host.config.behind_gateway:
            self._serve_gateways(host.config.behind_gateway)

    def _add_authn(self) -> list[x509.Certificate]:
        section = self._host.config.authn
        if section is None:
            return []
        signer = self._host.keyring.identity("authn.signer", section.signer)
        checker = AssertionChecker(self.system, [signer.certificate])
        with below("epa"):
            login = Authentication(self.system, signer, checker)
            if self._host.config.authz:
                in_ti = Authentication(self.system, signer, checker, Side.TI)
                self._connectors_login = in_ti.interfaces
        self.authn = login.interfaces
        self._every(_SWEEP_INTERVAL, "Expiring logins", login.sweep)
        return [signer.certificate]

    def _add_authz(self, section: AuthzSettings, logins: list[x509.Certificate]) -> None:
        host, system = self._host, self.system
        if section.authn_certificates:
            try:
                logins = [*logins, *read_certificates(section.authn_certificates)]
            except Refused as refusal:
                raise SettingError("authz.authn_certificates", refusal.reason) from None
        if not logins:
            raise SettingError("authz.authn_certificates", "is missing, and there is no [authn]")
        if host.config.notifications is None:
            raise SettingError("notifications", "is missing, and [authz] needs it")
        with below("notifications"):
            host.add(Notifier(host.config.notifications, system.database, host.reactor, host.clock))
        signer = host.keyring.identity("authz.signer", section.signer)
        self.devices = Devices(system, section.activation_time)
        self.pages = DevicePages(system, self.devices)
        with below("epa"):
            component = Authorization(
                system, signer, AssertionChecker(system, logins), self.devices
            )
        self.authz = component.insurant_interfaces
        self._every(_SWEEP_INTERVAL, "Expiring keys", component.sweep)
        self._every(_SWEEP_INTERVAL, "Expiring devices", self.devices.sweep)
        check = Job(
            host.clock, "Checking the signing certificate", 24 * HOUR, component.check_signer
        )
        self.jobs.append(host.add(check))
        handler = _by_path(authn=self._connectors_login, authz=component.ti_interfaces)
        site = Site(handler, host.timing(section.idle_timeout), _MAX_DISCARDED)
        # Connectors show no client certificate; each call carries its assertion.
        host.listen("authz", section, [], site, ClientCertificate.UNWANTED)

    def _serve_gateways(self, section: WebSettings) -> None:
        soap = _by_path(authn=self.authn, authz=self.authz)

        async def answer(request: Request) -> Response:
            return await (self.pages if self.pages and is_page(request.path) else soap)(request)

        site = Site(answer, self._host.timing(section.idle_timeout), _MAX_DISCARDED)
        self._host.listen("behind_gateway", section, [GATEWAY], site)

    def _every(
        self, interval: int, title: str, work: Callable[[], Awaitable[float | None]]
    ) -> None:
        self.jobs.append(self._host.chore(title, interval, work))


def _by_path(**components: Mapping[str, Handler]) -> Handler:
    handlers = {f"/{key}/{name}": h for key, own in components.items() for name, h in own.items()}

    async def answer(request: Request) -> Response:
        if request.path not in handlers:
            return json_response(404, {"message": "there is no such interface"})
        return await handlers[request.path](request)

    return answer
