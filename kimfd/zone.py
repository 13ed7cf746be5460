"""The DNS records that a configuration calls for."""

import ipaddress
import re
from collections.abc import Mapping, Sequence

from kimfd.config import Config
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

_LONGEST_TTL = 2**31 - 1  # RFC 2181, 8


def records_of(config: Config, others: Sequence[Offer] = ()) -> list[Record]:
    """`others` are services that the configuration has no section for. Raises `SettingError`."""
    host = config.host
    listeners = {name: section for name in _SERVICES if (section := getattr(config, name))}
    if not is_host_name(host.name):
        raise SettingError("host.name", "DNS records need a full name, like mail.x.kim.telematik")
    if config.dns.ttl > _LONGEST_TTL:
        raise SettingError("dns.ttl", "is longer than the DNS allows")
    for name, section in listeners.items():
        if section.port == 0:
            raise SettingError(f"{name}.port", "DNS records need a fixed port")
    offers = [Offer(_SERVICES[name], host.name, s.port) for name, s in listeners.items()]
    addresses = config.dns.addresses or _interfaces(listeners)
    return records.provider_records(
        host.domains, [*offers, *others], {host.name: addresses}, config.dns.ttl
    )


def is_host_name(text: str) -> bool:
    """Whether an MX or SRV record can point there: a full name, and no IP address."""
    return bool(re.fullmatch(r"(?=.{,253}$)([\w-]{1,63}\.)+[A-Za-z][\w-]{,62}", text, re.ASCII))


def _interfaces(listeners: Mapping[str, ListenerSettings]) -> list[str]:
    advice = "name this host's addresses in the TI"
    if not listeners:
        raise SettingError("dns.addresses", f"is missing; {advice}")
    for name, section in listeners.items():
        if ipaddress.ip_address(section.interface).is_unspecified:
            cause = f"is missing, and [{name}] listens on every interface; {advice}"
            raise SettingError("dns.addresses", cause)
    return [section.interface for section in listeners.values()]
