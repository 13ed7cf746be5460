"""The [directory] section."""

import attrs

from kimfd.settings import Duration, Server, at_least, duration

LDAP_PORT = 636
REST_PORT = 9643


@attrs.frozen(kw_only=True)
class DirectorySettings:
    fad: str = ""
    """The id that the directory has given this provider. Searching needs none."""
    ldap: Server | None = None
    rest: Server | None = None
    verifier: str = "tsl"
    timeout: Duration = attrs.field(default=duration("10s"), validator=at_least(1, "1s"))
    """For a whole search or change, with the wait for its turn."""
    ldap_connections: int = attrs.field(default=4, validator=at_least(1))
