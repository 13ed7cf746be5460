"""The [log] section."""

import attrs

from kimfd.settings import Duration, at_least, duration


@attrs.frozen(kw_only=True)
class LogSettings:
    retention: Duration = attrs.field(default=duration("90d"), validator=at_least(86400, "1d"))
