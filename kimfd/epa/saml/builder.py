"""Write and sign assertions. Signing blocks, and so belongs in a thread."""

import uuid
from collections.abc import Mapping, Sequence

import attrs
from lxml import etree

from kimfd.epa.saml.claims import BEARER, SUBJECT_NAME, Claims
from kimfd.epa.saml.signatures import reread, sign_assertion
from kimfd.epa.soap.names import HL7, SAML, XSD, XSI, timestamp
from kimfd.pki.identity import Identity
from kimfd.safexml import Element

_URI_NAMES = "urn:oasis:names:tc:SAML:2.0:attrname-format:uri"


def _new_id() -> str:
    return f"_{uuid.uuid4()}"


@attrs.frozen
class Edition:
    """What tells an assertion from its renewal."""

    issued_at: int
    expires_at: int
    id: str = attrs.field(factory=_new_id)


def build(
    signer: Identity,
    claims: Claims,
    edition: Edition,
    *,
    issuer: str,
    audience: str,
    attributes: Mapping[str, str | Element],
    statements: Sequence[Element] = (),
) -> bytes:
    """A signed bearer assertion. The subject's KVNR or Telematik-ID is added to `attributes`."""
    spaces = {space.prefix: space.uri for space in (SAML, XSD, XSI)}
    fixed = {"Version": "2.0", XSI["type"]: f"{SAML.prefix}:AssertionType"}
    name_id = SAML("NameID", claims.name_id, Format=SUBJECT_NAME)
    context = SAML("AuthnContext", SAML("AuthnContextClassRef", claims.context_class))
    identifier = HL7("InstanceIdentifier", root=claims.kind.root, extension=claims.actor_id)
    values = {claims.kind.attribute: identifier, **attributes}
    assertion = etree.Element(SAML["Assertion"], fixed, spaces)
    assertion.extend(
        [
            SAML("Issuer", issuer),
            SAML("Subject", name_id, SAML("SubjectConfirmation", Method=BEARER)),
            SAML("Conditions", SAML("AudienceRestriction", SAML("Audience", audience))),
            SAML("AuthnStatement", context, AuthnInstant=timestamp(edition.issued_at)),
            SAML("AttributeStatement", *(_attribute(*item) for item in values.items())),
            *statements,
        ]
    )
    return _issue(assertion, edition, signer)


def reissue(signer: Identity, content: bytes, edition: Edition) -> bytes:
    """The same statements in another edition. `content` is what the old signature covered."""
    return _issue(reread(content), edition, signer)


def _issue(assertion: Element, edition: Edition, signer: Identity) -> bytes:
    assertion.set("ID", edition.id)
    assertion.set("IssueInstant", timestamp(edition.issued_at))
    [conditions] = assertion.findall(SAML["Conditions"])
    conditions.set("NotBefore", timestamp(edition.issued_at))
    conditions.set("NotOnOrAfter", timestamp(edition.expires_at))
    return sign_assertion(assertion, signer)


def _attribute(name: str, content: str | Element) -> Element:
    value = SAML("AttributeValue", content)
    if isinstance(content, str):
        value.set(XSI["type"], f"{XSD.prefix}:string")
    return SAML("Attribute", value, Name=name, NameFormat=_URI_NAMES)
