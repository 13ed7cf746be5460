"""The seam at which certificates are issued and revoked, and what all issuers share."""

from collections.abc import Awaitable, Sequence

from cryptography import x509
from cryptography.x509.oid import NameOID
from zope.interface import Interface

from kimfd.pki.identity import PrivateKey
from kimfd.pki.issuer import distinguished_name

MAX_NAME_SIZE = 64
"""Of a common name or an organization (RFC 5280, appendix A). cryptography counts UTF-8 bytes."""

_MAX_CAUSE_LENGTH = 400


class IssuerError(Exception):
    """The issuer has not done what was asked. The cause is one printable line, whoever wrote it."""

    def __init__(self, cause: str) -> None:
        line = " ".join(cause.split())[:_MAX_CAUSE_LENGTH]
        super().__init__("".join(c if c.isprintable() else "?" for c in line))


class IIssuer(Interface):
    """It is called in the reactor thread and must not block. It fails with `IssuerError`."""

    def issue(key: PrivateKey, common_name: str) -> Awaitable[Sequence[x509.Certificate]]:
        """A C.CM.TLS-CS certificate for `key`, then its chain. The key is neither kept nor sent."""

    def revoke(certificate: x509.Certificate) -> Awaitable[None]:
        """Returns once the certificate is revoked, even if it already was."""

    def close() -> None:
        """Give up whatever waits for another host."""


def subject_name(common_name: str, organization: str | None) -> x509.Name:
    try:
        if organization is None:
            return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])
        return distinguished_name(common_name, organization)
    except ValueError:
        raise IssuerError(f"a common name is 1 to {MAX_NAME_SIZE} bytes of UTF-8") from None
