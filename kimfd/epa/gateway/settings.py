"""The [gateway] section."""

import re

import attrs

from kimfd.epa.gateway.stapling import StaplingSettings
from kimfd.pki.identity import IdentityFiles
from kimfd.settings import Duration, SettingError, Size, at_least, duration, not_empty, size
from kimfd.web.settings import WebSettings

_URL = re.compile(r"https://(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+)(:[0-9]{1,5})?(/[!-~]*)?")


@attrs.frozen(kw_only=True)
class BackendSettings:
    """Base URLs. One that is missing runs in this process, or is found by DNS-SD."""

    authn: str | None = None
    authz: str | None = None
    docv: str | None = None
    sgd1: str | None = None
    sgd2: str | None = None

    def __attrs_post_init__(self) -> None:
        for key, url in attrs.asdict(self).items():
            match = url and _URL.fullmatch(url)
            if url is not None and not (match and int((match[2] or ":443")[1:]) < 65536):
                raise SettingError(key, f'expected "https://host[:port]/path/", found {url!r}')


@attrs.frozen(kw_only=True)
class GatewaySettings(WebSettings):
    """`verifier` judges the back ends, and `idle_timeout` holds inside a call."""

    certificates: tuple[IdentityFiles, ...] = attrs.field(validator=not_empty)
    """From a public CA (A_13879), not from the TI."""
    backends: BackendSettings = BackendSettings()
    stapling: StaplingSettings = StaplingSettings()
    backend_timeout: Duration = attrs.field(default=duration("2m"), validator=at_least(1, "1s"))
    max_document_size: Size = attrs.field(default=size("512MB"), validator=at_least(1024, "1KB"))
    requests_per_minute: int = attrs.field(default=6000, validator=at_least(1))
    searches_per_minute: int = 10

    def __attrs_post_init__(self) -> None:
        if not 1 <= self.searches_per_minute <= 15:
            raise SettingError("searches_per_minute", "must be from 1 to 15 (A_14467)")
