"""Write CMP requests. A transaction of ours is about one certificate."""

import secrets
from datetime import datetime
from typing import Any

import asn1crypto.core
import asn1crypto.keys
import asn1crypto.parser
import asn1crypto.x509
import attrs
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from kimfd.pki.identity import PrivateKey
from kimfd.pki.issuing.cmp import asn1
from kimfd.pki.issuing.cmp.protection import SharedSecret, Signature, sign, signature_algorithm

VERSION = 2
REQUEST_ID = 0
IMPLICIT_CONFIRM = "1.3.6.1.5.5.7.4.13"


def _random() -> bytes:
    """RFC 4210, 5.1.1: 128 bits."""
    return secrets.token_bytes(16)


@attrs.frozen
class Turn:
    """What ties a request and its reply to each other, and to the messages before them."""

    transaction_id: bytes = attrs.Factory(_random)
    our_nonce: bytes = attrs.Factory(_random)
    their_nonce: bytes | None = None

    def next(self, their_nonce: bytes) -> "Turn":
        return Turn(self.transaction_id, their_nonce=their_nonce)


def certification(key: PrivateKey, subject: x509.Name) -> Any:
    """RFC 4210, 5.3.3. The signature proves that we hold the key (RFC 4211, 4.1)."""
    public = key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    template = {"subject": _name(subject), "public_key": asn1crypto.keys.PublicKeyInfo.load(public)}
    request = asn1.CertRequest({"id": REQUEST_ID, "template": template})
    proof = {"algorithm": signature_algorithm(key), "signature": sign(key, request.dump())}
    return asn1.PKIBody("cr", [{"request": request, "proof": proof}])


def poll() -> Any:
    """RFC 4210, 5.3.22."""
    return asn1.PKIBody("pollReq", [{"id": REQUEST_ID}])


def confirmation(certificate: x509.Certificate, *, accepted: bool) -> Any:
    """RFC 4210, 5.3.18: the hash is of the kind that the certificate was signed with."""
    digest = certificate.fingerprint(certificate.signature_hash_algorithm or hashes.SHA512())
    status = {"status": asn1.STATUSES.index("accepted" if accepted else "rejection")}
    return asn1.PKIBody("certConf", [{"hash": digest, "id": REQUEST_ID, "status": status}])


def revocation(certificate: x509.Certificate) -> Any:
    """RFC 4210, 5.3.9. The causes in A_21384 are all a compromise of the key."""
    template = {"serial_number": certificate.serial_number, "issuer": _name(certificate.issuer)}
    reason = {"extn_id": "crl_reason", "extn_value": "key_compromise"}
    return asn1.PKIBody("rr", [{"template": template, "extensions": [reason]}])


def write(
    body: Any, turn: Turn, own: Signature | SharedSecret, recipient: x509.Name, now: datetime
) -> bytes:
    """The whole message (RFC 4210, 5.1)."""
    algorithm = own.algorithm()
    fields = {
        "version": VERSION,
        "sender": asn1crypto.x509.GeneralName("directory_name", _name(own.sender)),
        "recipient": asn1crypto.x509.GeneralName("directory_name", _name(recipient)),
        "time": now.replace(microsecond=0),
        "algorithm": algorithm,
        "sender_key_id": own.key_id,
        "transaction_id": turn.transaction_id,
        "sender_nonce": turn.our_nonce,
        "recipient_nonce": turn.their_nonce,
    }
    if body.name == "cr":  # RFC 4210, 5.1.1.1: the CA may spare us the confirmation.
        fields["general_info"] = [{"type": IMPLICIT_CONFIRM, "value": asn1crypto.core.Null()}]
    header = asn1.PKIHeader(fields)
    protection = own.protect(algorithm, protected_part(header.dump() + body.dump()))
    extra = [
        asn1crypto.x509.Certificate.load(c.public_bytes(Encoding.DER)) for c in own.certificates
    ]
    message = {
        "header": header,
        "body": body,
        "protection": protection,
        "extra_certs": extra or None,
    }
    return bytes(asn1.PKIMessage(message).dump())


def protected_part(header_and_body: bytes) -> bytes:
    """RFC 4210, 5.1.3: the two as a SEQUENCE of their own."""
    return bytes(asn1crypto.parser.emit(class_=0, method=1, tag=16, contents=header_and_body))


def _name(name: x509.Name) -> Any:
    return asn1crypto.x509.Name.load(name.public_bytes())
