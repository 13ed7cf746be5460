"""A KIM mail as a client module makes it (gemSMIME_KOMLE): wrapped, signed, then encrypted."""

import base64
import hashlib
import os
import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from email.utils import format_datetime
from quopri import encodestring
from typing import Any

import asn1crypto.x509
from asn1crypto import cms, core, tsp
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.serialization import Encoding

from kimfd.pki.identity import Identity
from kimfd.pki.oids import RECIPIENT_EMAILS

SUBJECT = "Testnachricht aus der kimfd-Sandbox"
LETTER = """\
Liebe Kolleginnen und Kollegen,

wenn Sie diese Zeilen lesen, haben Abruf und Entschlüsselung geklappt.
Der Brief dient nur zum Ausprobieren und enthält keine Patientendaten.

Mit freundlichen Grüßen
Ihre Musterpraxis
"""

_NONCE_SIZE = 12
_TAG_SIZE = 16
_SHA256 = {"algorithm": "sha256"}
_SHA256_WITH_MGF1 = {
    "hash_algorithm": _SHA256,
    "mask_gen_algorithm": {"algorithm": "mgf1", "parameters": _SHA256},
}


def sample_mail(
    sender: str, sender_card: Identity, recipient: str, recipient_card: Identity, now: datetime
) -> bytes:
    """A short letter that either card can open. Both must have RSA keys.

    Like every KIM 1.0 mail it has no Expires header, so it can be sent at any later time.
    """
    # A_2098: the outer message repeats these headers of the inner one.
    shared = [
        f"Date: {format_datetime(now)}",
        f"From: {sender}",
        f"To: {recipient}",
        f"Message-ID: <{uuid.uuid4()}@{sender.rpartition('@')[2]}>",
        "X-KIM-Dienstkennung: KIM-Mail;Default;V1.0",
        "MIME-Version: 1.0",
    ]
    letter = _entity(
        *shared,
        f"Subject: {SUBJECT}",
        "Content-Type: text/plain; charset=utf-8",
        "Content-Transfer-Encoding: quoted-printable",
        body=_crlf(encodestring(LETTER.encode())),
    )
    wrapped = _entity("Content-Type: message/rfc822", body=letter)
    addresses = _recipient_emails([(sender, sender_card), (recipient, recipient_card)])
    signed = _entity(
        "MIME-Version: 1.0",
        *_smime_headers("signed-data", "binary"),
        body=_sign(wrapped, sender_card, addresses, now),
    )
    encrypted = _encrypt(signed, [sender_card, recipient_card], addresses)
    return _entity(
        *shared,
        "Subject: KOM-LE-Nachricht",  # A_2102
        "X-KOM-LE-Version: 1.0",
        *_smime_headers("authenticated-enveloped-data", "base64"),
        body=_crlf(base64.encodebytes(encrypted)),
    )


def _entity(*headers: str, body: bytes) -> bytes:
    return "\r\n".join([*headers, "", ""]).encode("ascii") + body


def _crlf(text: bytes) -> bytes:
    return text.replace(b"\n", b"\r\n")


def _smime_headers(smime_type: str, transfer_encoding: str) -> list[str]:
    return [
        f"Content-Type: application/pkcs7-mime;\r\n\tsmime-type={smime_type}; name=smime.p7m",
        f"Content-Transfer-Encoding: {transfer_encoding}",
        "Content-Disposition: attachment; filename=smime.p7m",
    ]


def _sign(content: bytes, card: Identity, addresses: cms.CMSAttribute, now: datetime) -> bytes:
    """SignedData (RFC 5652) with RSASSA-PSS, holding the content and the signer's certificate."""
    certificate = _certificate(card)
    signer = tsp.SigningCertificateV2({"certs": [{"cert_hash": certificate.sha256}]})
    signed_at = cms.Time(name="utc_time", value=now.astimezone(UTC))
    attributes = cms.CMSAttributes(
        [
            {"type": "content_type", "values": ["data"]},
            {"type": "signing_time", "values": [signed_at]},
            {"type": "message_digest", "values": [hashlib.sha256(content).digest()]},
            {"type": "signing_certificate_v2", "values": [signer]},
            addresses,
        ]
    )
    pss = padding.PSS(padding.MGF1(hashes.SHA256()), hashes.SHA256.digest_size)
    signer_info = {
        "version": "v1",
        "sid": {"issuer_and_serial_number": _issuer_and_serial(card)},
        "digest_algorithm": _SHA256,
        "signed_attrs": attributes,
        "signature_algorithm": {
            "algorithm": "rsassa_pss",
            "parameters": {**_SHA256_WITH_MGF1, "salt_length": hashes.SHA256.digest_size},
        },
        "signature": _rsa_key(card).sign(attributes.dump(), pss, hashes.SHA256()),
    }
    return _content_info(
        "signed_data",
        version="v1",
        digest_algorithms=[_SHA256],
        encap_content_info={"content_type": "data", "content": content},
        certificates=[certificate],
        signer_infos=[signer_info],
    )


def _encrypt(content: bytes, cards: Sequence[Identity], addresses: cms.CMSAttribute) -> bytes:
    """AuthEnvelopedData (RFC 5083) with AES-256-GCM (RFC 5084)."""
    key, nonce = AESGCM.generate_key(256), os.urandom(_NONCE_SIZE)
    sealed = AESGCM(key).encrypt(nonce, content, None)
    return _content_info(
        "authenticated_enveloped_data",
        version="v0",
        recipient_infos=[cms.RecipientInfo("ktri", _transport(key, card)) for card in cards],
        auth_encrypted_content_info={
            "content_type": "data",
            "content_encryption_algorithm": {
                "algorithm": "aes256_gcm",
                "parameters": _sequence(core.OctetString(nonce), core.Integer(_TAG_SIZE)),
            },
            "encrypted_content": sealed[:-_TAG_SIZE],
        },
        mac=sealed[-_TAG_SIZE:],
        unauth_attrs=[addresses],
    )


def _transport(key: bytes, card: Identity) -> dict[str, Any]:
    """The content key for one card, which is named by issuer and serial number."""
    oaep = padding.OAEP(padding.MGF1(hashes.SHA256()), hashes.SHA256(), label=None)
    return {
        "version": "v0",
        "rid": {"issuer_and_serial_number": _issuer_and_serial(card)},
        "key_encryption_algorithm": {"algorithm": "rsaes_oaep", "parameters": _SHA256_WITH_MGF1},
        "encrypted_key": _rsa_key(card).public_key().encrypt(key, oaep),
    }


def _recipient_emails(readers: Sequence[tuple[str, Identity]]) -> cms.CMSAttribute:
    """A_2114: which address each certificate stands for."""
    pairs = [
        _sequence(core.IA5String(address), _issuer_and_serial(card)) for address, card in readers
    ]
    return cms.CMSAttribute({"type": RECIPIENT_EMAILS, "values": pairs})


def _content_info(content_type: str, **content: object) -> bytes:
    return bytes(cms.ContentInfo({"content_type": content_type, "content": content}).dump())


def _sequence(*items: core.Asn1Value) -> core.Sequence:
    """A SEQUENCE for which asn1crypto has no class."""
    return core.Sequence(contents=b"".join(item.dump() for item in items))


def _issuer_and_serial(card: Identity) -> cms.IssuerAndSerialNumber:
    certificate = _certificate(card)
    return cms.IssuerAndSerialNumber(
        {"issuer": certificate.issuer, "serial_number": certificate.serial_number}
    )


def _certificate(card: Identity) -> asn1crypto.x509.Certificate:
    return asn1crypto.x509.Certificate.load(card.certificate.public_bytes(Encoding.DER))


def _rsa_key(card: Identity) -> rsa.RSAPrivateKey:
    if not isinstance(card.key, rsa.RSAPrivateKey):
        raise ValueError("the sample mail needs cards with RSA keys")
    return card.key
