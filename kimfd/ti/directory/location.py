"""Where the directory is, and how we know it when we get there."""

import attrs

from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_ZD_TLS_S
from kimfd.pki.verifier import Party
from kimfd.settings import Server
from kimfd.ti.directory.settings import LDAP_PORT, REST_PORT, DirectorySettings
from kimfd.ti.resolver import Resolver

# A_14514, TIP1-A_5566
DIRECTORY_SERVER = Party("directory", C_ZD_TLS_S, frozenset({Role.DIRECTORY}))


@attrs.frozen
class Environment:
    ldap_service: str
    """The name for DNS-SD (TIP1-A_5561)."""
    rest_host: str
    """From the `servers` of DirectoryApplicationMaintenance.yaml."""


PRODUCTION = Environment("_ldap._tcp.vzd.telematik", "directory.vzd.telematik")
TEST = Environment("_ldap._tcp.vzd.telematik-test", "directory-test.vzd.telematik-test")


async def ldap_servers(
    settings: DirectorySettings, environment: Environment, resolver: Resolver
) -> list[tuple[str, int]]:
    """Hosts and ports, best first."""
    if settings.ldap is not None:
        return [(settings.ldap.host, settings.ldap.port or LDAP_PORT)]
    return [(found.host, found.port) for found in await resolver.services(environment.ldap_service)]


def rest_url(settings: DirectorySettings, environment: Environment) -> str:
    server = settings.rest or Server(environment.rest_host)
    host = f"[{server.host}]" if ":" in server.host else server.host
    return f"https://{host}:{server.port or REST_PORT}"
