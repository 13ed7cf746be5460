"""The [epa], [authn] and [authz] sections."""

import enum
import re
from pathlib import Path

import attrs

from kimfd.pki.identity import IdentityFiles
from kimfd.settings import Duration, Server, SettingError, at_least, duration, not_empty
from kimfd.web.settings import WebSettings

PRODUCTION, TEST = "PU", "RU/TU"


class Side(enum.Enum):
    """Where a caller comes from: an app through a gateway, or a connector."""

    INTERNET = enum.auto()
    TI = enum.auto()


@attrs.frozen(kw_only=True)
class EPASettings:
    """What all hosts of one record system share."""

    environment: str
    """A_14249: the one environment of the TI that this system serves."""
    home_community_id: str
    provider_name: str = attrs.field(validator=not_empty)
    internet_name: Server
    """Under which insured people reach the gateway; links in mails name it."""
    ti_name: str = attrs.field(validator=not_empty)
    verifier: str = "tsl"
    """It judges cards."""
    schemas: Path | None = None
    """gematik's folder of XSDs, in place of kimfd's own."""
    separate_logins: bool = False
    """A token counts only on the side where its login took place."""

    def __attrs_post_init__(self) -> None:
        if self.environment not in (PRODUCTION, TEST):
            raise SettingError("environment", f'must be "{PRODUCTION}" or "{TEST}"')
        if not re.fullmatch(r"urn:oid:[0-2](\.(0|[1-9][0-9]*))+", self.home_community_id):
            raise SettingError("home_community_id", 'must be like "urn:oid:1.2.276.0.76.3.1.91"')
        if self.separate_logins and self.ti_name.lower() == self.internet_name.host.lower():
            raise SettingError("separate_logins", "needs a ti_name other than internet_name")

    def name_on(self, side: Side) -> str:
        return self.ti_name if side is Side.TI else self.internet_name.host

    @property
    def oid(self) -> str:
        return self.home_community_id.removeprefix("urn:oid:")


@attrs.frozen(kw_only=True)
class AuthnSettings:
    signer: IdentityFiles
    """C.FD.SIG with the role oid_epa_authn."""


@attrs.frozen(kw_only=True)
class AuthzSettings(WebSettings):
    """The port is that of the two TI interfaces, and of the connectors' login."""

    signer: IdentityFiles
    """C.FD.SIG with the role oid_epa_authz."""
    authn_certificates: Path | None = None
    """Whose logins count, beside those of this host's [authn]."""
    activation_time: Duration = attrs.field(default=duration("6h"), validator=at_least(60, "1m"))
