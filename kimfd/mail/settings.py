"""The [mail], [smtp], [pop3] and [relay] sections."""

from collections.abc import Mapping

import attrs

from kimfd.accounts.address import AddressError, parse_domain
from kimfd.net.listener import ListenerSettings
from kimfd.settings import Duration, Port, Server, SettingError, Size, at_least, duration, size

REQUIRED_MAX_SIZE = size("700MB")
"""Tab_Konfig_Parameter: a provider in the TI must take mails of this size."""

_POSITIVE = at_least(1, "1s")


@attrs.frozen(kw_only=True)
class MailSettings:
    max_size: Size = attrs.field(default=REQUIRED_MAX_SIZE, validator=at_least(1024, "1KB"))
    max_header_size: Size = attrs.field(default=size("64KB"), validator=at_least(1024, "1KB"))
    max_recipients: int = attrs.field(default=500, validator=at_least(1))
    retention: Duration = attrs.field(default=duration("90d"), validator=_POSITIVE)
    longest_retention: Duration = attrs.field(default=duration("365d"), validator=_POSITIVE)
    generated_retention: Duration = attrs.field(default=duration("90d"), validator=_POSITIVE)
    # A_2155: a month, and the longest one.
    deregistered_retention: Duration = attrs.field(default=duration("31d"), validator=_POSITIVE)
    # RFC 5230, 4.1.
    out_of_office_interval: Duration = attrs.field(default=duration("7d"), validator=_POSITIVE)


@attrs.frozen(kw_only=True)
class DialogueSettings(ListenerSettings):
    # Client modules wait five minutes for a reply, and sit idle while they encrypt.
    idle_timeout: Duration = attrs.field(default=duration("10m"), validator=at_least(300, "5m"))
    max_failed_commands: int = attrs.field(default=20, validator=at_least(1))


@attrs.frozen(kw_only=True)
class SMTPSettings(DialogueSettings):
    port: Port = Port(465)


@attrs.frozen(kw_only=True)
class POP3Settings(DialogueSettings):
    port: Port = Port(995)


@attrs.frozen(kw_only=True)
class Route:
    """How to reach one domain. Without a host, its MX records name the hosts."""

    host: str | None = None
    port: Port = Port(465)

    def __attrs_post_init__(self) -> None:
        if self.host is not None and Server.from_setting(self.host).port is not None:
            raise SettingError("host", "takes no port; that has its own key")


@attrs.frozen(kw_only=True)
class RelaySettings:
    verifier: str = "tsl"
    routes: Mapping[str, Route] = attrs.Factory(dict)
    connections_per_host: int = attrs.field(default=8, validator=at_least(1))
    delay_report_after: Duration = duration("30m")
    retry_interval: Duration = attrs.field(default=duration("15m"), validator=_POSITIVE)
    retry_period: Duration = attrs.field(default=duration("2h"), validator=_POSITIVE)

    def __attrs_post_init__(self) -> None:
        for domain in self.routes:
            try:
                parse_domain(domain)
            except AddressError as error:
                raise SettingError("routes", f"{domain!r}: {error}") from None
