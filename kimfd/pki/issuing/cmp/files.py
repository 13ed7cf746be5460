"""Read the files that `[issuer.cmp]` names. Everything here raises `SettingError`."""

from pathlib import Path

from cryptography import x509

from kimfd import text
from kimfd.files import read_small
from kimfd.pki import checks
from kimfd.pki.certificates import read_certificates
from kimfd.pki.errors import Refused, about
from kimfd.pki.identity import Identity, IdentityFiles
from kimfd.pki.issuing.cmp.protection import Credentials, SharedSecret, Signature
from kimfd.pki.issuing.settings import CMPSettings
from kimfd.settings import SettingError

MIN_SECRET_LENGTH = 12
"""RFC 4210, D.4 recommends it. Whoever overhears one message can try out secrets at leisure."""


def read_authorities(file: Path) -> list[x509.Certificate]:
    try:
        authorities = read_certificates(file)
        for number, authority in enumerate(authorities, 1):
            with about(f"{file}, certificate {number}"):
                checks.check_authority(authority)
    except Refused as refusal:
        raise SettingError("ca", refusal.reason) from None
    return authorities


def read_credentials(settings: CMPSettings) -> Credentials:
    try:
        signers = read_certificates(settings.signers or settings.ca)
    except Refused as refusal:
        raise SettingError("signers", refusal.reason) from None
    if settings.cert and settings.key:
        identity = Identity.load(IdentityFiles(settings.cert, settings.key))
        return Credentials(Signature(identity), signers)
    assert settings.secret_file and settings.reference
    secret = _read_secret(settings.secret_file)
    return Credentials(SharedSecret(settings.reference.encode(), secret), signers)


def _read_secret(file: Path) -> bytes:
    try:
        secret = text.decode(read_small(file)).rstrip("\n")
    except OSError as error:
        raise SettingError("secret_file", f"cannot read {file}: {error.strerror}") from None
    if len(secret) < MIN_SECRET_LENGTH or text.UNREADABLE in secret or not secret.isprintable():
        wanted = f"one line of UTF-8 with at least {MIN_SECRET_LENGTH} characters"
        raise SettingError("secret_file", f"{file} must hold {wanted}")
    return secret.encode()
