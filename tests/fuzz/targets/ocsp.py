"""OCSP responses: nothing passes unsigned, and what passes as good is good to asn1crypto too."""

import hashlib

from asn1crypto import ocsp as asn1
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from kimfd.pki.errors import Code, Refused
from kimfd.pki.ocsp.messages import TOLERANCE
from tests.pki import test_ocsp_messages as known
from tests.pki.test_issuer import DAY, NOW
from tests.support.lists import RESPONDER
from tests.support.mails import definite, oid

WATCHED = ("kimfd.pki.ocsp.messages", "asn1crypto.parser", "asn1crypto.algos")
WORDS = (b"\x01\x01\xff", b"\x05\0", b"\x80\0", b"\x82\0", b"\x30\0", b"99991231235959Z", b"0000")
OUTCOMES = {"good", "CERT_REVOKED", "CERT_UNKNOWN", "OCSP_SIGNATURE_ERROR", "CERTHASH_MISMATCH"}

_FINGERPRINT = known.SUBJECT.fingerprint(hashes.SHA256())
_SERIAL = known.SUBJECT.serial_number
# Keys are new on each run. These stand for what depends on them, so a corpus stays of use.
_STAND_INS = {
    (hashlib.sha256(b"%d" % number).digest())[: len(real)]: real
    for number, real in enumerate(
        [_FINGERPRINT, known.REQUEST.issuer_key_hash, asn1.Integer(_SERIAL).contents]
    )
}
_ECDSA = definite(0x30, oid("2a8648ce3d040302"))
_GENUINE = [known.answer(), known.answer(known.RSA), known.answer(status="revoked")]


def _signed_part(der):
    return asn1.OCSPResponse.load(der).basic_ocsp_response["tbs_response_data"]


_SIGNED = [_signed_part(der).dump() for der in _GENUINE]


def seeds():
    extension = known.extension("1.2.3", b"\x05\0")
    parts = [
        *_SIGNED,
        _signed_part(known.answer(status="unknown")).dump(),
        known.data_with(next_update=NOW + DAY).dump(),
        known.data_with(single_extensions=[extension]).dump(),
        _SIGNED[0].replace(_FINGERPRINT, bytes(32)),
    ]
    for stand_in, real in _STAND_INS.items():
        parts = [part.replace(real, stand_in) for part in parts]
    return [b"\0" + der for der in _GENUINE] + [b"\1" + part for part in parts]


def check(data):
    sign, der = data[:1] == b"\1", data[1:]
    if sign:
        for stand_in, real in _STAND_INS.items():
            der = der.replace(stand_in, real)
        der = _response(der)
    try:
        status = known.check(der)
    except Refused as refusal:
        assert str(refusal).isprintable()
        assert refusal.code not in (Code.CERT_REVOKED, Code.CERT_UNKNOWN)
        return refusal.code.name
    signed = _signed_part(der)
    assert sign or signed.dump() in _SIGNED
    [single] = signed["responses"]
    assert single["cert_id"]["serial_number"].native == _SERIAL
    assert single["cert_id"]["issuer_key_hash"].native == known.REQUEST.issuer_key_hash
    assert abs(signed["produced_at"].native - NOW) <= TOLERANCE
    assert (status.refusal is None) == (single["cert_status"].name == "good")
    assert status.refusal or _FINGERPRINT in single["single_extensions"].dump()
    return status.refusal.code.name if status.refusal else "good"


def _response(part):
    signature = RESPONDER.key.sign(part, ec.ECDSA(hashes.SHA256()))
    basic = definite(0x30, part, _ECDSA, definite(0x03, b"\0", signature))
    body = definite(0x30, oid("2b0601050507300101"), definite(0x04, basic))
    return definite(0x30, definite(0x0A, b"\0"), definite(0xA0, body))
