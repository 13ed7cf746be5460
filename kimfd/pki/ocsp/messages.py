"""Write an OCSP request and judge its response, by TUC_PKI_006 (gemSpec_PKI 8.3.2, 9.1.2.2)."""

import functools
from collections.abc import Iterable
from datetime import datetime, timedelta

import asn1crypto.algos
import asn1crypto.ocsp
import attrs
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp

from kimfd.pki import checks
from kimfd.pki.certificates import UNREADABLE
from kimfd.pki.errors import Code, Refused, utc

MAX_SIZE = 64 * 1024
"""Of a response, in bytes. One with a whole chain of RSA certificates has about 5000."""

TOLERANCE = timedelta(seconds=37.5)
"""GS-A_5215: how far a responder's clock may differ from ours."""

CERT_HASH = x509.ObjectIdentifier("1.3.36.8.3.13")

_HASHES = {kind.name: kind() for kind in (hashes.SHA1, hashes.SHA256, hashes.SHA384, hashes.SHA512)}
_REMEMBERED_RESPONDERS = 2048


@attrs.frozen
class Status:
    """An authentic answer. `refusal` is None if the certificate is good."""

    produced_at: datetime
    next_update: datetime | None
    refusal: Refused | None


def build_request(certificate: x509.Certificate, issuer: x509.Certificate) -> bytes:
    return _request(certificate, issuer).public_bytes(Encoding.DER)


def check_response(
    der: bytes,
    certificate: x509.Certificate,
    issuer: x509.Certificate,
    responders: Iterable[x509.Certificate],
    now: datetime,
    *,
    needs_cert_hash: bool,
) -> Status:
    """Raises `Refused` unless one of `responders` has just said this about this certificate."""
    if len(der) > MAX_SIZE:
        raise _failed(f"is larger than {MAX_SIZE} bytes")
    try:
        _check_successful(der)
        response = ocsp.load_der_ocsp_response(der)
        _check_signer(response, responders, now)
        _check_subject(response, _request(certificate, issuer))
        _check_times(response, now)
        _check_critical_extensions(response)
        # A responder that does not know a certificate cannot give its hash.
        if needs_cert_hash and response.certificate_status is not ocsp.OCSPCertStatus.UNKNOWN:
            _check_cert_hash(response, certificate)
        _check_strength(response)
        return Status(response.produced_at_utc, response.next_update_utc, _refusal(response))
    except (*UNREADABLE, KeyError):
        raise _failed("is damaged, or not OCSP at all") from None


def authentic_answer(
    response: ocsp.OCSPResponse,
    request: ocsp.OCSPRequest,
    responders: Iterable[x509.Certificate],
    now: datetime,
) -> ocsp.OCSPSingleResponse:
    """What one of `responders` has said to this request, at whatever time.

    Raises `Refused`, and for a damaged or unsuccessful response `KeyError` or one of `UNREADABLE`.
    """
    _check_signer(response, responders, now)
    _check_subject(response, request)
    _check_critical_extensions(response)
    _check_strength(response)
    return next(response.responses)


def _request(certificate: x509.Certificate, issuer: x509.Certificate) -> ocsp.OCSPRequest:
    """One CertID and no nonce. SHA-1 only names the issuer here, and protects nothing."""
    return ocsp.OCSPRequestBuilder().add_certificate(certificate, issuer, hashes.SHA1()).build()


def _check_successful(der: bytes) -> None:
    # cryptography would not load an unsuccessful response that has a body all the same.
    status = asn1crypto.ocsp.OCSPResponse.load(der)["response_status"].native
    if status != "successful":
        raise Refused(Code.OCSP_STATUS_ERROR, f"the OCSP responder answered {status}")


def _check_signer(
    response: ocsp.OCSPResponse, responders: Iterable[x509.Certificate], now: datetime
) -> None:
    """The key is always the list's. Certificates that come with the response prove nothing."""
    claimed = response.responder_key_hash or response.responder_name
    named = [responder for responder in responders if claimed in _identifiers(responder)]
    signers = [responder for responder in named if _has_signed(responder, response)]
    if not signers:
        enclosed = list(response.certificates)
        if not named or (enclosed and not any(responder in enclosed for responder in named)):
            raise Refused(Code.OCSP_CERT_MISSING, "the OCSP response's signer is not on the list")
        raise Refused(Code.OCSP_SIGNATURE_ERROR, "the OCSP response's signature does not hold")
    # Of a responder that has been renewed, the certificate that is valid now.
    signer = max(signers, key=lambda c: c.not_valid_before_utc <= now <= c.not_valid_after_utc)
    try:
        checks.check_time(signer, now, prefix="OCSP signer ")
    except Refused as refusal:
        # 1021 would read as a verdict on the certificate that was asked about.
        raise Refused(Code.OCSP_CERT_MISSING, refusal.reason) from None


@functools.lru_cache(_REMEMBERED_RESPONDERS)
def _identifiers(responder: x509.Certificate) -> tuple[x509.Name, bytes]:
    """The two forms of a ResponderID (RFC 6960, 4.2.1). A list has over a hundred responders."""
    key_hash = x509.SubjectKeyIdentifier.from_public_key(responder.public_key()).digest
    return responder.subject, key_hash


def _has_signed(responder: x509.Certificate, response: ocsp.OCSPResponse) -> bool:
    algorithm = _signature_algorithm(response)
    digest = _hash(algorithm.hash_algo)
    signed = response.signature, response.tbs_response_bytes
    try:
        match algorithm.signature_algo, responder.public_key():
            case "ecdsa", ec.EllipticCurvePublicKey() as key:
                key.verify(*signed, ec.ECDSA(digest))
            case "rsassa_pkcs1v15", rsa.RSAPublicKey() as key:
                key.verify(*signed, padding.PKCS1v15(), digest)
            case "rsassa_pss", rsa.RSAPublicKey() as key:
                mask = algorithm["parameters"]["mask_gen_algorithm"]["parameters"]["algorithm"]
                scheme = padding.PSS(padding.MGF1(_hash(mask.native)), padding.PSS.AUTO)
                key.verify(*signed, scheme, digest)
            case _:
                return False
    except InvalidSignature:
        return False
    return True


def _signature_algorithm(response: ocsp.OCSPResponse) -> asn1crypto.algos.SignedDigestAlgorithm:
    # cryptography does not give the parameters of RSASSA-PSS for a response.
    outer = asn1crypto.ocsp.OCSPResponse.load(response.public_bytes(Encoding.DER))
    return outer.basic_ocsp_response["signature_algorithm"]


def _hash(name: str) -> hashes.HashAlgorithm:
    if name not in _HASHES:
        raise Refused(Code.OCSP_SIGNATURE_ERROR, "the OCSP response is signed with an unknown hash")
    return _HASHES[name]


def _check_strength(response: ocsp.OCSPResponse) -> None:
    """SHA-1 is broken. TUC_PKI_006 has no such step, so its own errors go first."""
    if _signature_algorithm(response).hash_algo == "sha1":
        raise Refused(Code.OCSP_SIGNATURE_ERROR, "the OCSP response's signature uses SHA-1")


def _check_subject(response: ocsp.OCSPResponse, request: ocsp.OCSPRequest) -> None:
    if [_cert_id(answer) for answer in response.responses] != [_cert_id(request)]:
        raise _failed("is not about exactly the certificate that was asked for")


def _cert_id(part: ocsp.OCSPRequest | ocsp.OCSPSingleResponse) -> tuple[str, bytes, bytes, int]:
    return part.hash_algorithm.name, part.issuer_name_hash, part.issuer_key_hash, part.serial_number


def _check_times(response: ocsp.OCSPResponse, now: datetime) -> None:
    """With no nonce, only these times keep an old answer from being played again."""
    clock = f"but our clock says {utc(now)}"
    if abs(now - response.produced_at_utc) > TOLERANCE:
        raise _failed(f"was produced at {utc(response.produced_at_utc)}, {clock}")
    if response.this_update_utc - now > TOLERANCE:
        raise _failed(f"holds only from {utc(response.this_update_utc)}, {clock}")
    if response.next_update_utc and now - response.next_update_utc > TOLERANCE:
        raise _failed(f"held only until {utc(response.next_update_utc)}, {clock}")


def _check_critical_extensions(response: ocsp.OCSPResponse) -> None:
    """RFC 6960, 4.4: only an extension that is not critical may be ignored."""
    for item in (*response.extensions, *response.single_extensions):
        if item.critical and item.oid != CERT_HASH:
            raise _failed(f"has the unknown critical extension {item.oid.dotted_string}")


def _check_cert_hash(response: ocsp.OCSPResponse, certificate: x509.Certificate) -> None:
    """The hash shows that the CA issued this very certificate, not just one with its number."""
    try:
        extension = response.single_extensions.get_extension_for_oid(CERT_HASH)
    except x509.ExtensionNotFound:
        reason = "the OCSP response has no certHash"
        raise Refused(Code.CERTHASH_EXTENSION_MISSING, reason) from None
    given = asn1crypto.algos.DigestInfo.load(extension.value.public_bytes(), strict=True)
    algorithm, digest = given["digest_algorithm"]["algorithm"].native, given["digest"].native
    if (algorithm, digest) != ("sha256", certificate.fingerprint(hashes.SHA256())):
        reason = "the OCSP response's certHash is not the SHA-256 of this certificate"
        raise Refused(Code.CERTHASH_MISMATCH, reason)


def _refusal(response: ocsp.OCSPResponse) -> Refused | None:
    if response.certificate_status is ocsp.OCSPCertStatus.GOOD:
        return None
    if revoked_at := response.revocation_time_utc:
        return Refused(Code.CERT_REVOKED, f"revoked on {utc(revoked_at)}")
    return Refused(Code.CERT_UNKNOWN, "the OCSP responder does not know this certificate")


def _failed(defect: str) -> Refused:
    return Refused(Code.OCSP_CHECK_REVOCATION_ERROR, f"the OCSP response {defect}")
