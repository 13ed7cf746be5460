"""The [ti] and [dns] sections."""

import ipaddress

import attrs

from kimfd.settings import Duration, IPAddress, Server, SettingError, duration


@attrs.frozen(kw_only=True)
class TISettings:
    name_servers: tuple[Server, ...] = ()
    ntp_servers: tuple[Server, ...] = ()
    test_domains: bool = False

    def __attrs_post_init__(self) -> None:
        for server in self.name_servers:
            try:
                ipaddress.ip_address(server.host)
            except ValueError:
                raise SettingError("name_servers", f"{server.host} is no IP address") from None


@attrs.frozen(kw_only=True)
class DNSSettings:
    """What `kimfd dns-records` needs to know beyond the services' own sections."""

    addresses: tuple[IPAddress, ...] = ()
    ttl: Duration = duration("1d")
