"""All that differs between the versions of AccountMgmt."""

import base64
from collections.abc import Mapping

import attrs

from kimfd.accounts import passwords
from kimfd.web.messages import HTTPError
from kimfd.web.rest import KIM_152, KIM_153, Dialect

# These operations document no 502, although their token is checked against the directory.
_NO_502 = {(name, 502): 500 for name in ("get_otp", "get_out_of_office", "update_out_of_office")}


@attrs.frozen(kw_only=True)
class Version:
    prefix: str
    dialect: Dialect = KIM_152
    otp_field: str = "otp"
    can_revoke: bool = True
    name_suffix: str = ""
    """What a certificate's name has after the commonName that was asked for."""
    since_153: bool = False
    """Passwords are base64, noVzdMailEntry exists, a PKCS#12 file may go without a password, and
    regStat and deregDate are no longer readOnly."""
    statuses: Mapping[tuple[str, int], int] = _NO_502

    def decode_secret(self, name: str, text: str) -> str:
        return passwords.decode(decode_base64(name, text)) if self.since_153 else text

    def encode_secret(self, secret: str) -> str:
        return base64.b64encode(secret.encode()).decode() if self.since_153 else secret


VERSIONS = (
    Version(
        prefix="/AccountMgmt/v2.2",
        otp_field="OTP",
        can_revoke=False,
        statuses={**_NO_502, ("create_cert", 502): 500, ("set_tid", 403): 401},
    ),
    Version(prefix="/AccountMgmt/v2.3"),
    Version(prefix="/AccountMgmt/v2.4", dialect=KIM_153, name_suffix="#CM", since_153=True),
)


def decode_base64(name: str, text: str) -> bytes:
    try:
        return base64.b64decode(text, validate=True)
    except ValueError:
        raise HTTPError(400, f"{name} is not base64") from None
