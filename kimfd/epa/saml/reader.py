"""Read an assertion from the bytes that its signature covers. Nothing here judges the signer."""

from datetime import datetime

import attrs
from cryptography import x509

from kimfd.epa.saml.builder import Edition
from kimfd.epa.saml.claims import AUTHREFERENCE, BEARER, NAME, Claims, Kind
from kimfd.epa.saml.signatures import BadSignature, reread, signed_assertion
from kimfd.epa.soap.names import HL7, SAML, only, text_of
from kimfd.safexml import Element


class BadAssertion(Exception):
    """The cause quotes nothing of the assertion, and can be logged."""


@attrs.frozen(kw_only=True)
class Assertion:
    claims: Claims
    edition: Edition
    issuer: str
    audiences: tuple[frozenset[str], ...]
    """One set for each AudienceRestriction."""
    authenticated_at: int
    signer: x509.Certificate = attrs.field(repr=False)
    content: bytes = attrs.field(repr=False)
    """What was signed."""


def read(element: Element) -> Assertion:
    """An identity assertion whose signature holds. This blocks, and so belongs in a thread."""
    try:
        content, signer = signed_assertion(element)
        signed = reread(content)
    except BadSignature as error:
        raise BadAssertion(str(error)) from None
    if signed.tag != SAML["Assertion"] or signed.get("Version") != "2.0":
        raise BadAssertion("the token is not a SAML 2.0 assertion")
    if signed.find(SAML["AuthzDecisionStatement"]) is not None:
        raise BadAssertion("an authorization assertion is no proof of identity")
    if _one(signed, "Subject", "SubjectConfirmation").get("Method") != BEARER:
        raise BadAssertion("the assertion is not for its bearer")
    conditions = _one(signed, "Conditions")
    # SAML core, 2.5.1.1: a condition that is not understood is not met.
    if {condition.tag for condition in conditions} != {SAML["AudienceRestriction"]}:
        raise BadAssertion("the conditions must name an audience and nothing else")
    return Assertion(
        claims=_claims(signed),
        edition=Edition(
            _time(conditions, "NotBefore"), _time(conditions, "NotOnOrAfter"), signed.get("ID", "")
        ),
        issuer=_text(signed, "Issuer"),
        audiences=tuple(
            frozenset((audience.text or "").strip() for audience in restriction)
            for restriction in conditions
        ),
        authenticated_at=_time(_one(signed, "AuthnStatement"), "AuthnInstant"),
        signer=signer,
        content=content,
    )


def _claims(signed: Element) -> Claims:
    kinds = [kind for kind in Kind if signed.find(_value(kind.attribute)) is not None]
    if len(kinds) != 1:
        raise BadAssertion("the assertion must be about either an insurant or an institution")
    [kind] = kinds
    identifier = only(signed, f"{_value(kind.attribute)}/{HL7['InstanceIdentifier']}")
    if identifier is None or identifier.get("root") != kind.root or not identifier.get("extension"):
        raise BadAssertion("the assertion must give one KVNR or Telematik-ID")
    return Claims(
        kind=kind,
        actor_id=identifier.get("extension", ""),
        name=text_of(signed, _value(NAME)),
        name_id=_text(signed, "Subject", "NameID"),
        context_class=_text(signed, "AuthnStatement", "AuthnContext", "AuthnContextClassRef"),
        authreference=text_of(signed, _value(AUTHREFERENCE)) if kind is Kind.INSURANT else None,
    )


def _value(attribute: str) -> str:
    named = f"{SAML['Attribute']}[@Name='{attribute}']"
    return f"{SAML['AttributeStatement']}/{named}/{SAML['AttributeValue']}"


def _one(signed: Element, *path: str) -> Element:
    element = only(signed, "/".join(SAML[name] for name in path))
    if element is None:
        raise BadAssertion(f"the assertion must have exactly one {path[-1]}")
    return element


def _text(signed: Element, *path: str) -> str:
    return (_one(signed, *path).text or "").strip()


def _time(element: Element, attribute: str) -> int:
    try:
        moment = datetime.fromisoformat(element.get(attribute, "").strip())
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None:
        raise BadAssertion(f"{attribute} must be a time with a zone")
    return int(moment.timestamp())
