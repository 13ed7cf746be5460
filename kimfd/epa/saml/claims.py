"""Who an assertion says that its bearer is."""

import enum

import attrs

from kimfd.epa.settings import EPASettings

SUBJECT_NAME = "urn:oasis:names:tc:SAML:1.1:nameid-format:X509SubjectName"
BEARER = "urn:oasis:names:tc:SAML:2.0:cm:bearer"

IDENTITY_CLAIMS = "http://schemas.xmlsoap.org/ws/2005/05/identity/claims"
NAME = f"{IDENTITY_CLAIMS}/name"
AUTHREFERENCE = "urn:gematik:subject:authreference"


class Kind(enum.Enum):
    """The attribute that identifies such a subject, and the OID of its identifiers."""

    INSURANT = "urn:gematik:subject:subject-id", "1.2.276.0.76.4.8"
    INSTITUTION = "urn:gematik:subject:organization-id", "1.2.276.0.76.4.188"

    def __init__(self, attribute: str, root: str) -> None:
        self.attribute = attribute
        self.root = root


@attrs.frozen(kw_only=True)
class Claims:
    """Its repr leaves out what identifies a person."""

    kind: Kind
    actor_id: str = attrs.field(repr=False)
    """An insurant's KVNR, or an institution's Telematik-ID."""
    name: str | None = attrs.field(repr=False)
    name_id: str = attrs.field(repr=False)
    context_class: str
    """The AuthnContextClassRef."""
    authreference: str | None = attrs.field(default=None, repr=False)
    """The serial number of the certificate with which an insurant has logged in."""
    roles: frozenset[str] = frozenset()
    """From an institution's certificate, not from its assertion."""

    @property
    def is_insurant(self) -> bool:
        return self.kind is Kind.INSURANT


def issuer_name(settings: EPASettings, component: str) -> str:
    """The Issuer of the assertions of "authn" or "authz"."""
    return f"https://{settings.ti_name}/{component}"
