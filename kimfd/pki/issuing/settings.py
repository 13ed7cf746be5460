"""The `[issuer]` section."""

import re
from pathlib import Path

import attrs

from kimfd.pki.issuer import KeyType
from kimfd.pki.issuing.interface import MAX_NAME_SIZE
from kimfd.settings import Duration, SettingError, at_least, duration, unknown

_KEY_TYPES = {kind.name.lower(): kind for kind in KeyType}
_URL = re.compile(r"http://(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9._-]+)(:[0-9]{1,5})?(/[!-~]*)?")


def _fits_a_name(_instance: object, field: "attrs.Attribute[str | None]", text: str | None) -> None:
    if text is not None and not 0 < len(text.encode()) <= MAX_NAME_SIZE:
        raise SettingError(field.name, f"must have 1 to {MAX_NAME_SIZE} bytes")


@attrs.frozen(kw_only=True)
class LocalSettings:
    cert: Path
    key: Path
    register: Path | None = None
    """Where an OCSP responder finds what was issued and revoked."""
    organization: str | None = attrs.field(default=None, validator=_fits_a_name)
    validity: Duration = attrs.field(default=duration("1825d"), validator=at_least(86400, "1d"))


@attrs.frozen(kw_only=True)
class CMPSettings:
    """Requests are signed with `cert` and `key`, or carry a MAC by `secret_file`."""

    url: str
    ca: Path
    """The CAs whose certificates we accept. Requests are addressed to the first."""
    signers: Path | None = None
    """The very certificates that may sign replies, if not those in `ca`."""
    cert: Path | None = None
    key: Path | None = None
    secret_file: Path | None = None
    reference: str | None = None
    """The name under which the CA knows the secret."""
    organization: str | None = attrs.field(default=None, validator=_fits_a_name)
    timeout: Duration = attrs.field(default=duration("10s"), validator=at_least(1, "1s"))
    max_wait: Duration = attrs.field(default=duration("30s"), validator=at_least(1, "1s"))
    """How long to poll for a certificate that is not ready."""

    def __attrs_post_init__(self) -> None:
        if not _URL.fullmatch(self.url):
            raise SettingError("url", f'expected "http://host[:port][/path]", found {self.url!r}')
        for pair in (("cert", "key"), ("secret_file", "reference")):
            for given, needed in (pair, pair[::-1]):
                if getattr(self, given) and not getattr(self, needed):
                    raise SettingError(needed, f"is missing, and {given} needs it")
        if (self.cert is None) == (self.secret_file is None):
            raise SettingError("", "needs either cert and key, or secret_file and reference")


@attrs.frozen(kw_only=True)
class IssuerSettings:
    key_type: str = "rsa"
    local: LocalSettings | None = None
    cmp: CMPSettings | None = None

    def __attrs_post_init__(self) -> None:
        if self.key_type not in _KEY_TYPES:
            raise SettingError("key_type", unknown("key type", self.key_type, _KEY_TYPES))
        if (self.local is None) == (self.cmp is None):
            raise SettingError("", "needs either [issuer.local] or [issuer.cmp]")

    @property
    def key_kind(self) -> KeyType:
        """What `key_type` names."""
        return _KEY_TYPES[self.key_type]
