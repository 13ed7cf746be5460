"""The [gateway] section."""

import attrs

from kimfd.pki.identity import IdentityFiles
from kimfd.settings import not_empty
from kimfd.web.settings import WebSettings


@attrs.frozen(kw_only=True)
class GatewaySettings(WebSettings):
    certificates: tuple[IdentityFiles, ...] = attrs.field(validator=not_empty)
    """From a public CA (A_13879), not from the TI."""
