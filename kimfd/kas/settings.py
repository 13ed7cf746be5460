"""The [kas] section."""

import attrs

from kimfd.settings import Server, at_least
from kimfd.web.settings import WebSettings


@attrs.frozen(kw_only=True)
class KASSettings(WebSettings):
    public_address: Server | None = None
    """What the links name; by default the host's name and this port."""
    downloads_per_hour: int = attrs.field(default=100, validator=at_least(1))
