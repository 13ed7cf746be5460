"""What the sections of the HTTPS ports have in common."""

import attrs

from kimfd.net.listener import ListenerSettings
from kimfd.settings import Duration, Port, at_least, duration


@attrs.frozen(kw_only=True)
class WebSettings(ListenerSettings):
    port: Port = Port(443)
    idle_timeout: Duration = attrs.field(default=duration("1m"), validator=at_least(1, "1s"))
