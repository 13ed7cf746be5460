"""The enveloped XML signature of a trust list: who made it, and what it covers."""

from datetime import datetime

from cryptography import x509
from lxml import etree
from signxml.algorithms import DigestAlgorithm, SignatureMethod
from signxml.verifier import SignatureConfiguration, XMLVerifier

from kimfd.pki.certificates import decode_certificate
from kimfd.pki.errors import Code, Refused
from kimfd.safexml import Element

_NAMES = {"": "http://www.w3.org/2000/09/xmldsig#"}

# gematik signs with ECDSA or RSASSA-PSS, over SHA-256.
_METHODS = frozenset(
    {
        SignatureMethod.ECDSA_SHA256,
        SignatureMethod.ECDSA_SHA384,
        SignatureMethod.ECDSA_SHA512,
        SignatureMethod.SHA256_RSA_MGF1,
        SignatureMethod.SHA384_RSA_MGF1,
        SignatureMethod.SHA512_RSA_MGF1,
    }
)
_DIGESTS = frozenset({DigestAlgorithm.SHA256, DigestAlgorithm.SHA384, DigestAlgorithm.SHA512})

# SignedInfo is canonicalized before anything vouches for it, at a cost that can be quadratic.
_MAX_SIGNED_INFO = 8192


def claimed_signer(root: Element) -> x509.Certificate:
    """The certificate that the signature names. Anyone can have put it there."""
    text = root.findtext("Signature/KeyInfo/X509Data/X509Certificate", "", _NAMES)
    try:
        return decode_certificate(text)
    except Refused:
        reason = "the list has no signature with a readable certificate"
        raise Refused(Code.TSL_CERT_EXTRACTION_ERROR, reason) from None


def signed_content(root: Element, signer: x509.Certificate, now: datetime) -> bytes:
    """The list without its signature: the very bytes that `signer` has signed.

    `root` must come from `safexml`, since signxml writes it out and parses it again unguarded.
    """
    position = _reference_to_whole(root)
    expected = SignatureConfiguration(
        location="./",
        expect_references=True,  # Any number; XAdES adds one for its own properties.
        signature_methods=_METHODS,
        digest_algorithms=_DIGESTS,
        verification_time=now.replace(microsecond=0),
    )
    try:
        results = XMLVerifier().verify(root, x509_cert=signer, expect_config=expected)
    except Exception as error:  # An odd signature can end in a TypeError, a KeyError and more.
        cause = str(error)[:200].rstrip(": ") or type(error).__name__
        raise _bad(f"does not hold: {cause}") from None
    assert isinstance(results, list)
    return results[position].signed_data


def _reference_to_whole(root: Element) -> int:
    """Which of the signature's references covers the whole document."""
    infos = root.findall("Signature/SignedInfo", _NAMES)
    if len(infos) != 1:
        raise _bad("must have exactly one SignedInfo")
    if len(etree.tostring(infos[0])) > _MAX_SIGNED_INFO:
        raise _bad(f"has a SignedInfo of more than {_MAX_SIGNED_INFO} bytes")
    for position, reference in enumerate(infos[0].findall("Reference", _NAMES)):
        # signxml refuses an Id that two elements share, so the root's can only mean the root.
        if reference.get("URI") in ("", f"#{root.get('Id', '')}"):
            return position
    raise _bad("does not cover the whole list")


def _bad(defect: str) -> Refused:
    return Refused(Code.XML_SIGNATURE_ERROR, f"the list's signature {defect}")
