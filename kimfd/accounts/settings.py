"""The [accounts] section."""

import attrs

from kimfd.settings import Duration, SettingError, at_least, duration


@attrs.frozen(kw_only=True)
class AccountSettings:
    min_password_length: int = attrs.field(default=12, validator=at_least(8))
    first_lockout: Duration = attrs.field(default=duration("30s"), validator=at_least(1, "1s"))
    lockout_factor: float = attrs.field(default=2.0, validator=at_least(1))
    longest_lockout: Duration = duration("15m")
    token_lifetime: Duration = attrs.field(default=duration("5m"), validator=at_least(1, "1s"))

    def __attrs_post_init__(self) -> None:
        if self.longest_lockout < self.first_lockout:
            raise SettingError("longest_lockout", "must not be shorter than first_lockout")
