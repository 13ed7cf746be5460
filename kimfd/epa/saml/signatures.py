"""XML signatures over one element. Everything here blocks, and so belongs in a thread."""

import re
from collections import Counter

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from lxml import etree
from signxml.algorithms import (
    CanonicalizationMethod,
    DigestAlgorithm,
    SignatureConstructionMethod,
    SignatureMethod,
)
from signxml.signer import SignatureReference, XMLSigner
from signxml.verifier import SignatureConfiguration, XMLVerifier

from kimfd import safexml
from kimfd.epa.soap.envelope import Message
from kimfd.epa.soap.names import DS, SOAP, WSSE, WSU, XSD, Namespace, only, text_of
from kimfd.pki.certificates import decode_certificate
from kimfd.pki.errors import Refused
from kimfd.pki.identity import Identity
from kimfd.safexml import Element

_C14N = CanonicalizationMethod.EXCLUSIVE_XML_CANONICALIZATION_1_0
_EC = Namespace("ec", _C14N.value)
_ENVELOPED = SignatureConstructionMethod.enveloped
_ECDSA, _RSA_PSS = SignatureMethod.ECDSA_SHA256, SignatureMethod.SHA256_RSA_MGF1

_ID = re.compile(r"[\w.:-]{1,256}")
_TRANSFORM = f"{DS['Transforms']}/{DS['Transform']}"

# SignedInfo is canonicalized before anything vouches for it, at a cost that can be quadratic.
_MAX_SIGNED_INFO = 8192
# Each inclusive prefix is looked up at every element, among all declarations above it.
_MAX_PREFIXES = 16


class BadSignature(Exception):
    """The cause quotes nothing of the message."""


def sign_assertion(assertion: Element, signer: Identity) -> bytes:
    """The assertion with an enveloped signature after its Issuer."""
    method = _RSA_PSS if isinstance(signer.key, rsa.RSAPrivateKey) else _ECDSA
    signing = XMLSigner(_ENVELOPED, method, DigestAlgorithm.SHA256, _C14N)
    signing.signature_annotators.append(_name_inclusive_prefix)
    # The prefix occurs only in values of xsi:type, where canonicalization does not see it.
    reference = SignatureReference(f"#{assertion.get('ID')}", _C14N, [XSD.prefix])
    assertion.insert(1, DS("Signature", Id="placeholder"))
    signed = signing.sign(
        assertion, key=signer.key, cert=[signer.certificate], reference_uri=[reference]
    )
    return etree.tostring(signed, encoding="UTF-8")


def _name_inclusive_prefix(signature: Element, signing_settings: object) -> None:
    # In an enveloped signature, signxml applies a reference's prefixes but does not write them.
    transforms = signature.findall(f".//{_TRANSFORM}")
    transforms[-1].append(_EC("InclusiveNamespaces", PrefixList=XSD.prefix))


def signed_assertion(assertion: Element) -> tuple[bytes, x509.Certificate]:
    """What the enveloped signature covers, and a certificate that anyone can have made."""
    signature = _one(assertion, DS["Signature"])
    path = f"{DS['KeyInfo']}/{DS['X509Data']}/{DS['X509Certificate']}"
    signer = _certificate(signature.findtext(path))
    _check_form(signature, assertion.get("ID"), [_ENVELOPED.value, _C14N.value])
    return _verify(assertion, "./", signer), signer


def signed_body(message: Message) -> tuple[Element, x509.Certificate]:
    """The body's child as wsse:Security signs it, and a certificate that anyone can have made."""
    security = _one(message.header, WSSE["Security"])
    signer = _certificate(text_of(security, WSSE["BinarySecurityToken"]))
    body = _one(message.envelope, SOAP["Body"])
    _check_form(_one(security, DS["Signature"]), body.get(WSU["Id"]), [_C14N.value])
    signed = _verify(message.envelope, f"./{SOAP['Header']}/{WSSE['Security']}/", signer)
    return reread(signed)[0], signer


def reread(signed: bytes) -> Element:
    """The element in bytes that were signed here, or whose signature has passed."""
    try:
        return safexml.parse(signed, max_size=len(signed))
    except safexml.BadXML:
        raise BadSignature("the signed content breaks a limit") from None


def _check_form(signature: Element, target_id: str | None, transforms: list[str]) -> None:
    """Only one shape passes, in which the reference can mean nothing but the target."""
    info = _one(signature, DS["SignedInfo"])
    if len(etree.tostring(info)) > _MAX_SIGNED_INFO:
        raise BadSignature(f"SignedInfo has more than {_MAX_SIGNED_INFO} bytes")
    if any(len(each.get("PrefixList", "").split()) > _MAX_PREFIXES for each in signature.iter()):
        raise BadSignature(f"a PrefixList has more than {_MAX_PREFIXES} entries")
    reference = _one(info, DS["Reference"])
    if not _ID.fullmatch(target_id or "") or reference.get("URI") != f"#{target_id}":
        raise BadSignature("the signature is over another element")
    _check_ids(signature.getroottree().getroot())
    steps = [_one(info, DS["CanonicalizationMethod"]), *reference.findall(_TRANSFORM)]
    if [step.get("Algorithm") for step in steps] != [_C14N.value, *transforms]:
        raise BadSignature("the signature must use exclusive canonicalization and nothing else")


def _check_ids(root: Element) -> None:
    # signxml takes an attribute for an id by its local name, in any namespace.
    ids = Counter(
        value
        for element in root.iter()
        for name, value in element.items()
        if etree.QName(name).localname.lower() == "id"
    )
    if max(ids.values()) > 1:
        raise BadSignature("an id occurs twice")


def _verify(root: Element, location: str, signer: x509.Certificate) -> bytes:
    try:
        expected = SignatureConfiguration(
            location=location,
            signature_methods=frozenset({_ECDSA, _RSA_PSS}),
            digest_algorithms=frozenset({DigestAlgorithm.SHA256}),
            verification_time=signer.not_valid_before_utc,  # The caller judges the certificate.
        )
        # signxml's schema refuses the InclusiveNamespaces that clients put into SignedInfo.
        result = XMLVerifier().verify(
            root, x509_cert=signer, expect_config=expected, validate_schema=False
        )
    except Exception as error:  # Its message can name the certificate's holder.
        raise BadSignature(f"the signature does not hold ({type(error).__name__})") from None
    assert not isinstance(result, list)
    return result.signed_data


def _one(parent: Element, tag: str) -> Element:
    element = only(parent, tag)
    if element is None:
        raise BadSignature(f"there must be exactly one {etree.QName(tag).localname}")
    return element


def _certificate(text: str | None) -> x509.Certificate:
    try:
        return decode_certificate(text or "")
    except Refused as refusal:
        raise BadSignature(refusal.reason) from None
