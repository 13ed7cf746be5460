"""Wire the access gateway."""

from kimfd.epa.gateway.settings import GatewaySettings
from kimfd.host.base import Foundations, load_identities
from kimfd.host.epa import MAX_DISCARDED, RecordSystem, by_path
from kimfd.pki.tls import ClientCertificate, ServerTLS
from kimfd.web.messages import Request, Response
from kimfd.web.server import Site


def add_gateway(host: Foundations, section: GatewaySettings, epa: RecordSystem) -> None:
    components = {"authn": epa.authn, "authz": epa.authz}
    soap = by_path({f"/{key}/{name}": h for key, c in components.items() for name, h in c.items()})

    async def answer(request: Request) -> Response:
        return await (epa.pages if epa.pages and epa.pages.handles(request.path) else soap)(request)

    identities = load_identities("gateway.certificates", section.certificates)
    tls = ServerTLS(identities, host.clock, ClientCertificate.UNWANTED)
    site = Site(answer, host.timing(section.idle_timeout), MAX_DISCARDED)
    host.listen("gateway", section, [], site, tls)
