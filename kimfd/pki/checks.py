"""The steps of TUC_PKI_018 (gemSpec_PKI 8.3) that need no trust list, in its order.

Each is a pure function that raises `Refused`. A verifier strings them together and puts its own
steps, such as the CA's status and OCSP, between `check_signature` and `check_type`.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtensionOID, PublicKeyAlgorithmOID

from kimfd.pki.certificates import extension, extensions, policies
from kimfd.pki.errors import Code, Refused, utc
from kimfd.pki.oids import Purpose
from kimfd.pki.profiles import KeyUsage, Profile

_UNDERSTOOD = {
    ExtensionOID.ADMISSIONS,
    ExtensionOID.BASIC_CONSTRAINTS,
    ExtensionOID.CERTIFICATE_POLICIES,
    ExtensionOID.EXTENDED_KEY_USAGE,
    ExtensionOID.KEY_USAGE,
    ExtensionOID.SUBJECT_ALTERNATIVE_NAME,
}


def check_time(certificate: x509.Certificate, now: datetime, prefix: str = "") -> None:
    """Both ends of the validity count as inside."""
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    second = now.replace(microsecond=0)
    if second < start:
        raise Refused(Code.CERTIFICATE_NOT_VALID_TIME, f"{prefix}not valid before {utc(start)}")
    if second > end:
        raise Refused(Code.CERTIFICATE_NOT_VALID_TIME, f"{prefix}expired on {utc(end)}")


def choose_profile(certificate: x509.Certificate, profiles: Sequence[Profile]) -> Profile:
    """The profile to hold the certificate against: the one it claims, or else the first.

    A wrong type is left to `check_type`, because gematik's order puts other errors before it.
    """
    if not profiles:
        raise Refused(Code.CERT_TYPE_MISMATCH, "no certificate type is admitted here")
    claimed = policies(certificate)
    return next((profile for profile in profiles if profile.oid in claimed), profiles[0])


def check_usages(certificate: x509.Certificate, profile: Profile) -> None:
    """Both usage checks, with what `profile` needs of this kind of key."""
    is_ecc = certificate.public_key_algorithm_oid == PublicKeyAlgorithmOID.EC_PUBLIC_KEY
    check_key_usage(certificate, profile.needed.ecc if is_ecc else profile.needed.rsa)
    check_purposes(certificate, profile.needed.purposes)


def check_key_usage(certificate: x509.Certificate, needed: KeyUsage) -> None:
    """Further usages do no harm."""
    usage = extension(certificate, x509.KeyUsage)
    if usage is None:
        raise Refused(Code.WRONG_KEYUSAGE, "no key usage is given")
    granted = {
        KeyUsage.DIGITAL_SIGNATURE: usage.digital_signature,
        KeyUsage.NON_REPUDIATION: usage.content_commitment,
        KeyUsage.KEY_ENCIPHERMENT: usage.key_encipherment,
        KeyUsage.KEY_AGREEMENT: usage.key_agreement,
    }
    for bit in needed:
        if not granted[bit]:
            raise Refused(Code.WRONG_KEYUSAGE, f"the key usage lacks {bit.name}")


def check_purposes(certificate: x509.Certificate, needed: Iterable[Purpose]) -> None:
    granted = {oid.dotted_string for oid in extension(certificate, x509.ExtendedKeyUsage) or ()}
    for purpose in needed:
        if purpose not in granted:
            raise Refused(
                Code.WRONG_EXTENDEDKEYUSAGE, f"the extended key usage lacks {purpose.name}"
            )


def issuer_name(certificate: x509.Certificate) -> x509.Name:
    """The name under which to look up the candidates for `find_issuers`."""
    try:
        return certificate.issuer
    except (ValueError, TypeError):
        raise Refused(Code.CERT_READ_ERROR, "the issuer's name is damaged") from None


def find_issuers(
    certificate: x509.Certificate, authorities: Iterable[x509.Certificate]
) -> list[x509.Certificate]:
    """The CAs with the issuer's name and key id. A renewed CA makes it several."""
    name = issuer_name(certificate)
    named = [authority for authority in authorities if authority.subject == name]
    if not named:
        raise Refused(Code.CA_CERT_MISSING, "the issuer is not among the trusted CAs")
    wanted = extension(certificate, x509.AuthorityKeyIdentifier)
    if wanted is None or wanted.key_identifier is None:
        raise Refused(Code.AUTHORITYKEYID_DIFFERENT, "no authority key identifier is given")
    issuers = [authority for authority in named if _key_id(authority) == wanted.key_identifier]
    if not issuers:
        raise Refused(Code.AUTHORITYKEYID_DIFFERENT, "the trusted CA of that name has another key")
    return issuers


def check_signature(certificate: x509.Certificate, issuer: x509.Certificate) -> None:
    # The octet before the signature counts its unused bits. cryptography ignores it, which would
    # let a second encoding of a certificate pass, with another fingerprint.
    if certificate.public_bytes(Encoding.DER)[-len(certificate.signature) - 1]:
        raise Refused(Code.CERTIFICATE_NOT_VALID_MATH, "the signature is not whole octets")
    try:
        if isinstance(certificate.signature_hash_algorithm, hashes.MD5 | hashes.SHA1):
            raise Refused(Code.CERTIFICATE_NOT_VALID_MATH, "the signature uses a broken hash")
        certificate.verify_directly_issued_by(issuer)
    except (InvalidSignature, UnsupportedAlgorithm, ValueError, TypeError):
        raise Refused(Code.CERTIFICATE_NOT_VALID_MATH, "the signature is not the CA's") from None


def check_type(certificate: x509.Certificate, profiles: Sequence[Profile]) -> None:
    claimed = policies(certificate)
    if not claimed:
        raise Refused(Code.CERT_TYPE_INFO_MISSING, "no policy names the certificate's type")
    if not any(profile.oid in claimed for profile in profiles):
        names = " or ".join(dict.fromkeys(profile.name for profile in profiles))
        raise Refused(Code.CERT_TYPE_MISMATCH, f"the type is not {names}")


def check_critical_extensions(certificate: x509.Certificate) -> None:
    """GS-A_4661: a critical extension that we do not act on is a refusal."""
    for item in extensions(certificate):
        if item.critical and item.oid not in _UNDERSTOOD:
            raise Refused(None, f"unknown critical extension {item.oid.dotted_string}")


def check_authority(authority: x509.Certificate) -> None:
    """Whether a certificate can stand as an issuing CA (RFC 5280, 4.2.1.2, 4.2.1.3, 4.2.1.9)."""
    constraints = extension(authority, x509.BasicConstraints)
    if constraints is None or not constraints.ca:
        raise Refused(None, "not a CA certificate")
    usage = extension(authority, x509.KeyUsage)
    if usage is not None and not usage.key_cert_sign:
        raise Refused(None, "its key usage does not allow signing certificates")
    if _key_id(authority) is None:
        raise Refused(None, "it has no subject key identifier")
    check_critical_extensions(authority)


def _key_id(authority: x509.Certificate) -> bytes | None:
    identifier = extension(authority, x509.SubjectKeyIdentifier)
    return identifier.digest if identifier else None
