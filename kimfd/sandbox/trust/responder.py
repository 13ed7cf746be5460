"""The OCSP responder: what it answers to a request, and the certificate that it signs with."""

import hashlib
from collections.abc import Callable, Mapping
from datetime import datetime

import asn1crypto.x509
import attrs
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp
from cryptography.x509.oid import ExtendedKeyUsageOID

from kimfd.pki.identity import Identity, PublicKey
from kimfd.pki.issuer import CertificateAuthority, Validity
from kimfd.sandbox.trust.ocsp import Status, response_data, sign_response, single_response

_UNREADABLE = (ValueError, NotImplementedError, UnsupportedAlgorithm, x509.DuplicateExtension)
_MALFORMED = ocsp.OCSPResponseBuilder.build_unsuccessful(
    ocsp.OCSPResponseStatus.MALFORMED_REQUEST
).public_bytes(Encoding.DER)


@attrs.frozen
class Record:
    """A certificate that the responder knows."""

    certificate: x509.Certificate
    revoked_at: datetime | None = None

    @property
    def status(self) -> Status:
        return "revoked" if self.revoked_at else "good"


@attrs.frozen
class Responder:
    signers: Mapping[x509.Certificate, Identity]
    """Who signs for each CA. The first also answers for CAs that are not among them."""
    look_up: Callable[[int], Record | None]
    """Finds a certificate by its serial number. It may block."""

    def answer(self, body: bytes, now: datetime) -> bytes:
        """As in the TI, a request asks about one certificate. Anything else is malformed."""
        try:
            request = ocsp.load_der_ocsp_request(body)
            nonce = _nonce(request)
            issuer = next((ca for ca in self.signers if _names_issuer(request, ca)), None)
        except _UNREADABLE:
            return _MALFORMED
        record = self.look_up(request.serial_number)
        if issuer and record and record.certificate.issuer == issuer.subject:
            single = single_response(
                request, record.certificate, now, status=record.status, revoked_at=record.revoked_at
            )
        else:
            single = single_response(request, None, now, status="unknown")
        signer = self.signers[issuer or next(iter(self.signers))]
        return sign_response(response_data(single, signer.certificate, now, nonce), signer)


def certify_responder(
    authority: CertificateAuthority, key: PublicKey, subject: x509.Name, validity: Validity
) -> x509.Certificate:
    """RFC 6960, 4.2.2.2: the CA lets this key answer for it."""
    ca = authority.identity
    non_repudiation = x509.KeyUsage(False, True, False, False, False, False, False, False, False)
    return (
        x509.CertificateBuilder()
        .serial_number(x509.random_serial_number())
        .subject_name(subject)
        .issuer_name(ca.certificate.subject)
        .not_valid_before(validity[0])
        .not_valid_after(validity[1])
        .public_key(key)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(non_repudiation, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(ca.key.public_key()), False
        )
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.OCSP_SIGNING]), False)
        .add_extension(x509.OCSPNoCheck(), False)
        .sign(ca.key, hashes.SHA256())
    )


def _names_issuer(request: ocsp.OCSPRequest, authority: x509.Certificate) -> bool:
    own = asn1crypto.x509.Certificate.load(authority.public_bytes(Encoding.DER))
    name, key = own.subject.dump(), bytes(own.public_key["public_key"])
    hashed = [hashlib.new(request.hash_algorithm.name, part).digest() for part in (name, key)]
    return hashed == [request.issuer_name_hash, request.issuer_key_hash]


def _nonce(request: ocsp.OCSPRequest) -> bytes | None:
    try:
        return request.extensions.get_extension_for_class(x509.OCSPNonce).value.nonce
    except x509.ExtensionNotFound:
        return None
