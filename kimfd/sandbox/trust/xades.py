"""The signature of a trust list: enveloped XAdES over the document and its SignedProperties.

signxml's own XAdES signer adds a third reference and reads the system's clock.
"""

import base64
import hashlib
from datetime import UTC, datetime

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding
from lxml import etree
from lxml.builder import ElementMaker  # type: ignore[import-not-found]
from signxml.algorithms import CanonicalizationMethod, DigestAlgorithm, SignatureMethod
from signxml.signer import XMLSigner

from kimfd.pki.identity import Identity

_NAMESPACES = {
    "ds": "http://www.w3.org/2000/09/xmldsig#",
    "xades": "http://uri.etsi.org/01903/v1.3.2#",
}
_EXCLUSIVE = CanonicalizationMethod.EXCLUSIVE_XML_CANONICALIZATION_1_0

DS = ElementMaker(namespace=_NAMESPACES["ds"], nsmap={"ds": _NAMESPACES["ds"]})
XADES = ElementMaker(namespace=_NAMESPACES["xades"], nsmap=_NAMESPACES)


def sign_list(document: etree._Element, signer: Identity, now: datetime) -> bytes:
    """The signed file. `document` is left as it is."""

    def qualify(signature: etree._Element, signing_settings: object) -> None:
        properties = _signed_properties(signer.certificate, now)
        signature.set("Id", "signature")
        signature.append(DS.Object(XADES.QualifyingProperties(properties, Target="#signature")))
        signed_info = signature[0]
        # signxml refers to the root by its Id. The TI's lists refer to the whole document.
        signed_info[-1].attrib.update({"Id": "list", "URI": ""})
        signed_info.append(_reference_to(properties))

    is_rsa = isinstance(signer.key, rsa.RSAPrivateKey)
    method = SignatureMethod.SHA256_RSA_MGF1 if is_rsa else SignatureMethod.ECDSA_SHA256
    xml_signer = XMLSigner(signature_algorithm=method, c14n_algorithm=_EXCLUSIVE)
    xml_signer.signature_annotators.append(qualify)
    signed = xml_signer.sign(document, key=signer.key, cert=[signer.certificate])
    return etree.tostring(signed, encoding="UTF-8", xml_declaration=True)


def date_time(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def _signed_properties(certificate: x509.Certificate, now: datetime) -> etree._Element:
    signer = XADES.Cert(
        XADES.CertDigest(*_digest(certificate.public_bytes(Encoding.DER))),
        XADES.IssuerSerial(
            DS.X509IssuerName(certificate.issuer.rfc4514_string()),
            DS.X509SerialNumber(str(certificate.serial_number)),
        ),
    )
    properties: etree._Element = XADES.SignedProperties(
        XADES.SignedSignatureProperties(
            XADES.SigningTime(date_time(now)), XADES.SigningCertificate(signer)
        ),
        XADES.SignedDataObjectProperties(
            XADES.DataObjectFormat(XADES.MimeType("text/xml"), ObjectReference="#list")
        ),
        Id="signed-properties",
    )
    return properties


def _reference_to(properties: etree._Element) -> etree._Element:
    reference: etree._Element = DS.Reference(
        DS.Transforms(DS.Transform(Algorithm=_EXCLUSIVE.value)),
        *_digest(etree.tostring(properties, method="c14n", exclusive=True)),
        Type="http://uri.etsi.org/01903#SignedProperties",
        URI=f"#{properties.get('Id')}",
    )
    return reference


def _digest(data: bytes) -> list[etree._Element]:
    return [
        DS.DigestMethod(Algorithm=DigestAlgorithm.SHA256.value),
        DS.DigestValue(base64.b64encode(hashlib.sha256(data).digest()).decode()),
    ]
