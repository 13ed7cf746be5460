"""The DNS records that a configuration calls for."""

import ipaddress
import re
from collections.abc import Iterator, Mapping, Sequence

import attrs

from kimfd.config import Config
from kimfd.epa.settings import EPASettings
from kimfd.net.listener import ListenerSettings
from kimfd.settings import SettingError
from kimfd.ti import records
from kimfd.ti.records import Offer, Record

_SERVICES = {
    "smtp": records.SMTP,
    "pop3": records.POP3,
    "kas": records.KAS,
    "account_manager": records.ACCOUNT_MANAGER,
}
"""What each section of the configuration offers by being there."""

_EPA_PORTS = ("authz", "behind_gateway")

_LONGEST_TTL = 2**31 - 1  # RFC 2181, 8
_LONGEST_LABEL = 63


def records_of(config: Config, others: Sequence[Offer] = ()) -> list[Record]:
    """For the TI's DNS. `others` are services without a section. Raises `SettingError`."""
    host = config.host
    listeners = {name: s for name in (*_SERVICES, *_EPA_PORTS) if (s := getattr(config, name))}
    if config.gateway and not listeners and not others:
        return []  # A gateway alone is only a client in the TI.
    _check_name("host.name", host.name, "mail.x.kim.telematik")
    for name, section in listeners.items():
        if section.port == 0:
            raise SettingError(f"{name}.port", "DNS records need a fixed port")
    offers = [
        Offer(_SERVICES[name], host.name, section.port)
        for name, section in listeners.items()
        if name in _SERVICES
    ]
    found = records.provider_records(host.domains, [*offers, *others])
    # The interfaces for connectors go by the record system's name, and all others by the host's.
    own = {name: section for name, section in listeners.items() if name != "authz"}
    if own or not listeners:
        found += records.address_records(host.name, config.dns.addresses or _interfaces(own))
    if config.epa:
        found += _record_system(config, config.epa)
    return _finished(found, config)


def public_records_of(config: Config, addresses: Sequence[str] = ()) -> list[Record]:
    """For the internet's DNS, where the gateway has `addresses`. Raises `SettingError`."""
    if not (config.gateway and config.epa):
        return []
    name, interface = config.epa.internet_name.host.removesuffix("."), config.gateway.interface
    _check_name("epa.internet_name", name, "epa.example.org")
    # `dns.addresses` are those in the TI, and a private interface sits behind some other address.
    if not addresses and ipaddress.ip_address(interface).is_global:
        addresses = [interface]
    return _finished(records.gateway_records(name, config.epa.oid, addresses), config)


def is_host_name(text: str) -> bool:
    """Whether an MX or SRV record can point there: a full name, and no IP address."""
    return bool(re.fullmatch(r"(?=.{,253}$)([\w-]{1,63}\.)+[A-Za-z][\w-]{,62}", text, re.ASCII))


def _check_name(key: str, name: str, example: str) -> None:
    if not is_host_name(name):
        raise SettingError(key, f"DNS records need a full name, like {example}")


def _record_system(config: Config, epa: EPASettings) -> Iterator[Record]:
    def service(key: str, host: str, port: int) -> list[Record]:
        if len(f"_{epa.oid}") > _LONGEST_LABEL:
            raise SettingError("epa.home_community_id", "is longer than the DNS allows")
        return records.epa_service(key, epa.oid, host, port, f"/{key}/", config.ti.test_domains)

    if config.authn and config.authz:
        yield from service("authn", epa.ti_name, config.authz.port)
    elif config.authn and config.behind_gateway:
        yield from service("authn", config.host.name, config.behind_gateway.port)
    if config.authz:
        # A connector addresses its assertion to the name that it finds here.
        _check_name("epa.ti_name", epa.ti_name, "x.epa.telematik")
        yield from service("authz", epa.ti_name, config.authz.port)
        addresses = config.dns.addresses or _interfaces({"authz": config.authz})
        yield from records.address_records(epa.ti_name, addresses)


def _finished(found: Sequence[Record], config: Config) -> list[Record]:
    if config.dns.ttl > _LONGEST_TTL:
        raise SettingError("dns.ttl", "is longer than the DNS allows")
    return list(dict.fromkeys(attrs.evolve(record, ttl=config.dns.ttl) for record in found))


def _interfaces(listeners: Mapping[str, ListenerSettings]) -> list[str]:
    advice = "name this host's addresses in the TI"
    if not listeners:
        raise SettingError("dns.addresses", f"is missing; {advice}")
    for name, section in listeners.items():
        if ipaddress.ip_address(section.interface).is_unspecified:
            cause = f"is missing, and [{name}] listens on every interface; {advice}"
            raise SettingError("dns.addresses", cause)
    return [section.interface for section in listeners.values()]
