"""The [accounts] section."""

import attrs

from kimfd.accounts.limits import DAYS_TO_LIVE
from kimfd.settings import Duration, SettingError, Size, at_least, duration, size


@attrs.frozen(kw_only=True)
class AccountSettings:
    min_password_length: int = attrs.field(default=12, validator=at_least(8))
    first_lockout: Duration = attrs.field(default=duration("30s"), validator=at_least(1, "1s"))
    lockout_factor: float = attrs.field(default=2.0, validator=at_least(1))
    longest_lockout: Duration = duration("15m")
    token_lifetime: Duration = attrs.field(default=duration("5m"), validator=at_least(300, "5m"))
    data_time_to_live: Duration = duration("90d")
    quota: Size = size("100GB")

    def __attrs_post_init__(self) -> None:
        if self.token_lifetime > duration("6h"):  # ServiceInformation has room for 5m to 6h
            raise SettingError("token_lifetime", "must be at most 6h")
        if self.data_time_to_live / 86400 not in DAYS_TO_LIVE:
            raise SettingError("data_time_to_live", "must be whole days, from 10d to 365d")
        if self.longest_lockout < self.first_lockout:
            raise SettingError("longest_lockout", "must not be shorter than first_lockout")
