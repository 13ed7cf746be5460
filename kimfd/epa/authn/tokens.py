"""What an AuthenticationAssertion says about the holder of a card (A_14109, A_15631)."""

from cryptography import x509
from cryptography.x509.oid import NameOID

from kimfd.epa.saml import builder
from kimfd.epa.saml.builder import Edition
from kimfd.epa.saml.claims import AUTHREFERENCE, IDENTITY_CLAIMS, NAME, Claims, Kind, issuer_name
from kimfd.epa.settings import EPASettings, Side
from kimfd.pki.certificates import Holder
from kimfd.pki.identity import Identity
from kimfd.pki.profiles import C_CH_AUT, C_CH_AUT_ALT
from kimfd.pki.verifier import Party, Roles

LIFETIME = 5 * 60

# A_14229: the type of the certificate is checked, its role is not.
CARDS = (
    Party("health card", C_CH_AUT, Roles.ANY),
    Party("alternative identity", C_CH_AUT_ALT, Roles.ANY),
)

_CLASSES = "urn:oasis:names:tc:SAML:2.0:ac:classes"
_KEYWORDS = {NameOID.GIVEN_NAME: "givenName", NameOID.SURNAME: "surname"}


def new_edition(now: int) -> Edition:
    return Edition(now, now + LIFETIME)


def claims_of(holder: Holder, kvnr: str) -> Claims:
    subject = holder.certificate.subject
    return Claims(
        kind=Kind.INSURANT,
        actor_id=kvnr,
        name=_part(subject, NameOID.COMMON_NAME),
        name_id=subject.rfc4514_string(_KEYWORDS),
        context_class=f"{_CLASSES}:{'SmartcardPKI' if holder.profile == C_CH_AUT else 'X509'}",
        authreference=str(holder.certificate.serial_number),
    )


def issue(
    settings: EPASettings,
    side: Side,
    signer: Identity,
    claims: Claims,
    subject: x509.Name,
    edition: Edition,
) -> bytes:
    """This blocks, and so belongs in a thread."""
    attributes = {
        NAME: claims.name,
        f"{IDENTITY_CLAIMS}/givenname": _part(subject, NameOID.GIVEN_NAME),
        f"{IDENTITY_CLAIMS}/surname": _part(subject, NameOID.SURNAME),
        f"{IDENTITY_CLAIMS}/country": _part(subject, NameOID.COUNTRY_NAME),
        f"{IDENTITY_CLAIMS}/nameidentifier": claims.actor_id,
        AUTHREFERENCE: claims.authreference,
    }
    return builder.build(
        signer,
        claims,
        edition,
        issuer=issuer_name(settings, "authn"),
        audience=settings.name_on(side),
        attributes={name: value for name, value in attributes.items() if value is not None},
    )


def _part(subject: x509.Name, oid: x509.ObjectIdentifier) -> str | None:
    return next((str(part.value) for part in subject.get_attributes_for_oid(oid)), None)
