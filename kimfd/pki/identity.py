"""A certificate of our own with its private key, and the files that hold them."""

from pathlib import Path

import attrs
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from kimfd.files import read_small, replace
from kimfd.pki.certificates import as_pem, read_certificates
from kimfd.pki.errors import Refused
from kimfd.settings import SettingError

PrivateKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey
PublicKey = rsa.RSAPublicKey | ec.EllipticCurvePublicKey


@attrs.frozen
class IdentityFiles:
    """Each is PEM or DER. `cert` may hold the chain too, and both may name the same PEM file."""

    cert: Path
    key: Path


@attrs.frozen
class Identity:
    certificate: x509.Certificate
    key: PrivateKey = attrs.field(repr=False)
    chain: tuple[x509.Certificate, ...] = ()
    """The CA certificates to send along."""

    @classmethod
    def load(cls, files: IdentityFiles) -> "Identity":
        """Raises `SettingError` for the key "cert" or "key"."""
        try:
            certificates = read_certificates(files.cert)
        except Refused as refusal:
            raise SettingError("cert", refusal.reason) from None
        key = _read_key(files.key)
        for certificate in certificates:
            if _fits(key, certificate):
                chain = tuple(other for other in certificates if other != certificate)
                return cls(certificate, key, chain)
        raise SettingError("key", f"{files.key} is not the key of the certificate in {files.cert}")

    def save(self, files: IdentityFiles) -> None:
        """Write PEM. Each file appears whole or not at all, and the certificate comes last."""
        key = self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        chain = b"".join(c.public_bytes(Encoding.PEM) for c in (self.certificate, *self.chain))
        if files.key == files.cert:
            replace(files.key, key + chain, 0o600)
        else:
            replace(files.key, key, 0o600)
            replace(files.cert, chain, 0o644)


def _read_key(path: Path) -> PrivateKey:
    try:
        data = read_small(path)
    except OSError as error:
        raise SettingError("key", f"cannot read {path}: {error.strerror}") from None
    pem = as_pem(data)
    load = serialization.load_pem_private_key if pem else serialization.load_der_private_key
    try:
        # The full RSA validation tests primes, which is slow. This key is the operator's own, and
        # a trial signature is enough to show whether the file is damaged.
        key = load(pem or data, None, unsafe_skip_rsa_key_validation=True)
        if isinstance(key, rsa.RSAPrivateKey):
            scheme = padding.PKCS1v15(), hashes.SHA256()
            key.public_key().verify(key.sign(b"", *scheme), b"", *scheme)
    except TypeError:
        raise SettingError("key", f"{path} is encrypted; save it without a password") from None
    except (ValueError, InvalidSignature, UnsupportedAlgorithm):
        raise SettingError("key", f"{path} holds no usable private key") from None
    if not isinstance(key, PrivateKey):
        raise SettingError("key", f"{path} holds neither an RSA nor an ECC key")
    return key


def _fits(key: PrivateKey, certificate: x509.Certificate) -> bool:
    try:
        return certificate.public_key() == key.public_key()
    except (ValueError, UnsupportedAlgorithm):
        return False
