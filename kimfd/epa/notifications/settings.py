"""The [notifications] section."""

from pathlib import Path

import attrs

from kimfd.epa.notifications.outbox import parse_address
from kimfd.settings import Duration, Server, SettingError, at_least, duration, unknown

_PORTS = {"implicit": 465, "starttls": 587}


@attrs.frozen(kw_only=True)
class NotificationSettings:
    relay: Server
    sender: str
    tls: str = "implicit"
    ca: Path | None = None
    """Who vouches for the relay, in place of the system's trust store."""
    user: str | None = None
    password_file: Path | None = None
    timeout: Duration = attrs.field(default=duration("30s"), validator=at_least(1, "1s"))
    """For each reply of the relay."""
    give_up_after: Duration = attrs.field(default=duration("3d"), validator=at_least(60, "1m"))

    def __attrs_post_init__(self) -> None:
        if self.tls not in _PORTS:
            raise SettingError("tls", unknown("value", self.tls, _PORTS))
        try:
            parse_address(self.sender)
        except ValueError as error:
            raise SettingError("sender", str(error)) from None
        if self.user is not None and not self.user.isascii():
            raise SettingError("user", "must be ASCII")
        if self.user is not None and self.password_file is None:
            raise SettingError("password_file", "is missing, and user needs it")
        if self.user is None and self.password_file is not None:
            raise SettingError("user", "is missing, and password_file needs it")

    @property
    def port(self) -> int:
        return self.relay.port or _PORTS[self.tls]

    @property
    def sender_address(self) -> str:
        return parse_address(self.sender)

    @property
    def sender_domain(self) -> str:
        return self.sender_address.rpartition("@")[2]
