"""How a message proves who sent it (RFC 4210, 5.1.3): by a signature, or by a shared secret."""

import hashlib
import hmac
import secrets
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import attrs
from asn1crypto import algos
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from kimfd.pki.certificates import extension
from kimfd.pki.identity import Identity, PrivateKey
from kimfd.pki.issuing.cmp import asn1
from kimfd.pki.issuing.interface import IssuerError

PASSWORD_BASED_MAC = "1.2.840.113533.7.66.13"

ITERATIONS = range(100, 100_001)
"""RFC 4211, 4.4 sets the least. The most bounds what a reply can cost before it is trusted."""

_OWN_ITERATIONS = 1000
_SHA256, _HMAC_SHA256 = "2.16.840.1.101.3.4.2.1", "1.2.840.113549.2.9"
# SHA-1 is broken for signatures, but not for a MAC, where RFC 4210, D.2 demands it.
_ONE_WAY_FUNCTIONS = {
    "1.3.14.3.2.26": "sha1",
    _SHA256: "sha256",
    "2.16.840.1.101.3.4.2.2": "sha384",
    "2.16.840.1.101.3.4.2.3": "sha512",
}
_MACS = {
    "1.3.6.1.5.5.8.1.2": "sha1",
    "1.2.840.113549.2.7": "sha1",
    _HMAC_SHA256: "sha256",
    "1.2.840.113549.2.10": "sha384",
    "1.2.840.113549.2.11": "sha512",
}
_HASHES = {kind.name: kind() for kind in (hashes.SHA256, hashes.SHA384, hashes.SHA512)}


@attrs.frozen
class Signature:
    """RFC 4210, 5.1.3.3."""

    identity: Identity

    @property
    def sender(self) -> x509.Name:
        return self.identity.certificate.subject

    @property
    def key_id(self) -> bytes | None:
        identifier = extension(self.identity.certificate, x509.SubjectKeyIdentifier)
        return identifier.digest if identifier else None

    @property
    def certificates(self) -> Sequence[x509.Certificate]:
        return self.identity.certificate, *self.identity.chain

    def algorithm(self) -> Any:
        return asn1.Algorithm.load(signature_algorithm(self.identity.key).dump())

    def protect(self, _algorithm: Any, data: bytes) -> bytes:
        return sign(self.identity.key, data)


@attrs.frozen
class SharedSecret:
    """RFC 4210, 5.1.3.1."""

    key_id: bytes
    secret: bytes = attrs.field(repr=False)
    certificates: Sequence[x509.Certificate] = ()

    @property
    def sender(self) -> x509.Name:
        """RFC 4210, 5.1.1: the empty name, where the key id tells who we are."""
        return x509.Name([])

    def algorithm(self) -> Any:
        parameters = {
            "salt": secrets.token_bytes(16),
            "owf": {"algorithm": _SHA256},
            "iterations": _OWN_ITERATIONS,
            "mac": {"algorithm": _HMAC_SHA256},
        }
        return asn1.Algorithm(
            {"algorithm": PASSWORD_BASED_MAC, "parameters": asn1.PBMParameter(parameters)}
        )

    def protect(self, algorithm: Any, data: bytes) -> bytes:
        parameters = asn1.PBMParameter.load(algorithm["parameters"].dump())
        one_way = _ONE_WAY_FUNCTIONS.get(parameters["owf"]["algorithm"].dotted)
        mac = _MACS.get(parameters["mac"]["algorithm"].dotted)
        iterations = parameters["iterations"].native
        if one_way is None or mac is None:
            raise IssuerError("the CA's reply has a MAC of an unknown kind")
        if iterations not in ITERATIONS:
            bounds = f"{ITERATIONS[0]} to {ITERATIONS[-1]}"
            raise IssuerError(f"the CA's reply has a MAC that does not take {bounds} iterations")
        key = self.secret + parameters["salt"].native
        for _ in range(iterations):
            key = hashlib.new(one_way, key).digest()
        return hmac.digest(key, data, mac)


@attrs.frozen
class Credentials:
    """What protects our requests, and who may sign the replies."""

    own: Signature | SharedSecret
    signers: Sequence[x509.Certificate]

    def check(self, algorithm: Any, data: bytes, protection: bytes, now: datetime) -> None:
        """The certificates that come with a reply prove nothing: any client module has one."""
        if algorithm["algorithm"].dotted == PASSWORD_BASED_MAC:
            if not isinstance(self.own, SharedSecret):
                raise IssuerError("the CA's reply has a MAC, but we share no secret")
            if not hmac.compare_digest(self.own.protect(algorithm, data), protection):
                raise IssuerError("the CA's reply has a MAC that does not fit our secret")
        elif not any(
            signer.not_valid_before_utc <= now <= signer.not_valid_after_utc
            and _has_signed(signer, algorithm, data, protection)
            for signer in self.signers
        ):
            raise IssuerError("the CA's reply is not signed by a trusted signer that is valid now")


def signature_algorithm(key: PrivateKey) -> Any:
    name = "sha256_rsa" if isinstance(key, rsa.RSAPrivateKey) else "sha256_ecdsa"
    return algos.SignedDigestAlgorithm({"algorithm": name})


def sign(key: PrivateKey, data: bytes) -> bytes:
    if isinstance(key, rsa.RSAPrivateKey):
        return key.sign(data, padding.PKCS1v15(), hashes.SHA256())
    return key.sign(data, ec.ECDSA(hashes.SHA256()))


def _has_signed(signer: x509.Certificate, identifier: Any, data: bytes, signature: bytes) -> bool:
    algorithm = algos.SignedDigestAlgorithm.load(identifier.untag().dump())
    digest = _hash(algorithm.hash_algo)
    with suppress(InvalidSignature):
        match algorithm.signature_algo, signer.public_key():
            case "ecdsa", ec.EllipticCurvePublicKey() as key:
                key.verify(signature, data, ec.ECDSA(digest))
            case "rsassa_pkcs1v15", rsa.RSAPublicKey() as key:
                key.verify(signature, data, padding.PKCS1v15(), digest)
            case "rsassa_pss", rsa.RSAPublicKey() as key:
                mask = algorithm["parameters"]["mask_gen_algorithm"]["parameters"]["algorithm"]
                scheme = padding.PSS(padding.MGF1(_hash(mask.native)), padding.PSS.AUTO)
                key.verify(signature, data, scheme, digest)
            case _:
                return False
        return True
    return False


def _hash(name: str) -> hashes.HashAlgorithm:
    if name not in _HASHES:
        raise IssuerError(f"the CA's reply is signed with {name}, which we do not accept")
    return _HASHES[name]
