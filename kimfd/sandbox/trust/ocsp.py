"""OCSP responses (RFC 6960) with the TI's certHash, which cryptography's builder cannot write."""

from datetime import UTC, datetime
from typing import Literal

import asn1crypto.x509
from asn1crypto import algos, core, ocsp
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.ocsp import OCSPRequest

from kimfd.pki.identity import Identity

Status = Literal["good", "revoked", "unknown"]

_CERT_HASH = "1.3.36.8.3.13"


def single_response(
    request: OCSPRequest,
    certificate: x509.Certificate | None,
    now: datetime,
    *,
    status: Status = "good",
    revoked_at: datetime | None = None,
) -> ocsp.SingleResponse:
    """What is said about one certificate. Its hash is the proof that the responder knows it."""
    details = {"revocation_time": _time(revoked_at or now)} if status == "revoked" else core.Null()
    single = ocsp.SingleResponse(
        {
            "cert_id": {
                "hash_algorithm": {"algorithm": request.hash_algorithm.name},
                "issuer_name_hash": request.issuer_name_hash,
                "issuer_key_hash": request.issuer_key_hash,
                "serial_number": request.serial_number,
            },
            "cert_status": ocsp.CertStatus(status, details),
            "this_update": _time(now),
        }
    )
    if certificate is not None and status != "unknown":
        single["single_extensions"] = [_cert_hash(certificate)]
    return single


def response_data(
    single: ocsp.SingleResponse,
    responder: x509.Certificate,
    now: datetime,
    nonce: bytes | None = None,
) -> ocsp.ResponseData:
    """The part of a response that is signed."""
    data = ocsp.ResponseData(
        {
            "responder_id": ocsp.ResponderId("by_name", _asn1(responder).subject),
            "produced_at": _time(now),
            "responses": [single],
        }
    )
    if nonce is not None:
        data["response_extensions"] = [{"extn_id": "nonce", "extn_value": nonce}]
    return data


def sign_response(data: ocsp.ResponseData, signer: Identity) -> bytes:
    """A successful response around `data`, with the signer's certificates."""
    if isinstance(signer.key, rsa.RSAPrivateKey):
        algorithm = "sha256_rsa"
        signature = signer.key.sign(data.dump(), padding.PKCS1v15(), hashes.SHA256())
    else:
        algorithm = "sha256_ecdsa"
        signature = signer.key.sign(data.dump(), ec.ECDSA(hashes.SHA256()))
    basic = ocsp.BasicOCSPResponse(
        {
            "tbs_response_data": data,
            "signature_algorithm": {"algorithm": algorithm},
            "signature": signature,
            "certs": [_asn1(certificate) for certificate in (signer.certificate, *signer.chain)],
        }
    )
    body = {"response_type": "basic_ocsp_response", "response": basic}
    return bytes(
        ocsp.OCSPResponse({"response_status": "successful", "response_bytes": body}).dump()
    )


def _cert_hash(certificate: x509.Certificate) -> ocsp.SingleResponseExtension:
    # CertHash has the shape of a DigestInfo: an algorithm and an octet string.
    value = algos.DigestInfo(
        {
            "digest_algorithm": {"algorithm": "sha256"},
            "digest": certificate.fingerprint(hashes.SHA256()),
        }
    )
    return ocsp.SingleResponseExtension(
        {"extn_id": _CERT_HASH, "extn_value": core.ParsableOctetString(value.dump())}
    )


def _time(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(microsecond=0)


def _asn1(certificate: x509.Certificate) -> asn1crypto.x509.Certificate:
    return asn1crypto.x509.Certificate.load(certificate.public_bytes(Encoding.DER))
