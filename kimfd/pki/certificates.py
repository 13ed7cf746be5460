"""Read certificates, and what they say about their holder. Nothing here judges them."""

import base64
import contextlib
import re
from pathlib import Path
from typing import TypeVar

import asn1crypto.x509
import attrs
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import Encoding

from kimfd.files import read_small
from kimfd.pki.errors import Code, Refused
from kimfd.pki.profiles import C_CH_AUT, C_CH_AUT_ALT, Profile

E = TypeVar("E", bound=x509.ExtensionType)

UNREADABLE = (
    ValueError,
    TypeError,
    UnsupportedAlgorithm,
    x509.DuplicateExtension,
    x509.InvalidVersion,
    x509.UnsupportedGeneralNameType,
)
"""What cryptography raises for damaged input, often only when a field is first used."""

_KVNR = re.compile(r"[A-Z][0-9]{9}")


def as_pem(data: bytes) -> bytes | None:
    """The PEM text in `data`, whichever encoding an editor saved it in; None if there is none."""
    # PEM is ASCII, which UTF-16 only pads with zeros. A BOM is just more text around the blocks.
    text = data.replace(b"\0", b"")
    return text if b"-----BEGIN " in text else None


def parse_certificates(data: bytes) -> list[x509.Certificate]:
    """One DER certificate, or all in a PEM bundle. Never empty, and never only some of them."""
    with contextlib.suppress(*UNREADABLE):
        return [x509.load_der_x509_certificate(data)]
    text = as_pem(data) or b""
    begun = text.count(b"-----BEGIN CERTIFICATE-----")
    if not begun:
        raise Refused(Code.CERT_READ_ERROR, "found no certificate in PEM or DER form")
    with contextlib.suppress(*UNREADABLE):
        certificates = x509.load_pem_x509_certificates(text)
        if len(certificates) == begun:
            return certificates
    raise Refused(Code.CERT_READ_ERROR, "a certificate is damaged or cut short")


def read_certificates(path: Path) -> list[x509.Certificate]:
    """Like `parse_certificates`, for a file. The reason of a refusal names the file."""
    try:
        return parse_certificates(read_small(path))
    except OSError as error:
        raise Refused(Code.CERT_READ_ERROR, f"cannot read {path}: {error.strerror}") from None
    except Refused as refusal:
        raise Refused(refusal.code, f"{path}: {refusal.reason}") from None


def decode_certificate(text: str) -> x509.Certificate:
    """A certificate in base64, as XML carries it. Its subject, key and extensions are readable."""
    try:
        der = base64.b64decode("".join(text.split()), validate=True)
        certificate = x509.load_der_x509_certificate(der)
        _ = certificate.subject, certificate.public_key(), certificate.extensions
    except UNREADABLE:
        raise Refused(Code.CERT_READ_ERROR, "the certificate is missing or damaged") from None
    return certificate


def extensions(certificate: x509.Certificate) -> x509.Extensions:
    """All extensions. They are parsed only on this first use, so it may end in `Refused`."""
    try:
        return certificate.extensions
    except UNREADABLE:
        # cryptography gives up on an empty list of policies, for which gematik has its own code.
        if _has_empty_policies(certificate):
            raise Refused(Code.CERT_TYPE_INFO_MISSING, "the list of policies is empty") from None
        raise Refused(Code.CERT_READ_ERROR, "an extension is damaged or repeated") from None


def extension(certificate: x509.Certificate, kind: type[E]) -> E | None:
    try:
        return extensions(certificate).get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None


def policies(certificate: x509.Certificate) -> frozenset[str]:
    """The policy OIDs, one of which is the certificate's type."""
    listed = extension(certificate, x509.CertificatePolicies) or ()
    return frozenset(policy.policy_identifier.dotted_string for policy in listed)


@attrs.frozen
class Holder:
    """Whom a certificate speaks for. Its repr leaves out what identifies a person."""

    certificate: x509.Certificate = attrs.field(repr=False)
    profile: Profile
    roles: frozenset[str]
    telematik_id: str | None = attrs.field(default=None, repr=False)
    kvnr: str | None = attrs.field(default=None, repr=False)

    @classmethod
    def of(cls, certificate: x509.Certificate, profile: Profile) -> "Holder":
        """Read the holder from a certificate that has passed as `profile`."""
        admissions = extension(certificate, x509.Admissions) or ()
        infos = [info for admission in admissions for info in admission.profession_infos]
        roles = {oid.dotted_string for info in infos for oid in info.profession_oids or ()}
        numbers = {info.registration_number for info in infos if info.registration_number}
        kvnrs = _kvnrs(certificate) if profile.oid in (C_CH_AUT.oid, C_CH_AUT_ALT.oid) else set()
        return cls(certificate, profile, frozenset(roles), _only(numbers), _only(kvnrs))


def _only(identifiers: set[str]) -> str | None:
    """A certificate that gives two different identifiers identifies nobody."""
    return next(iter(identifiers)) if len(identifiers) == 1 else None


def _kvnrs(certificate: x509.Certificate) -> set[str]:
    # gemSpec_PKI 4.2: one OU is the KVNR and one the insurer, in either order. cryptography would
    # warn about the subject of a valid eGK whose name fills 64 characters and has an umlaut.
    try:
        units = [
            attribute["value"].native
            for group in _asn1(certificate).subject.chosen
            for attribute in group
            if attribute["type"].native == "organizational_unit_name"
        ]
    except UNREADABLE:
        raise Refused(Code.CERT_READ_ERROR, "the subject is damaged") from None
    return {unit for unit in units if _KVNR.fullmatch(unit)}


def _has_empty_policies(certificate: x509.Certificate) -> bool:
    try:
        listed = _asn1(certificate).certificate_policies_value
        return listed is not None and len(listed) == 0
    except UNREADABLE:
        return False


def _asn1(certificate: x509.Certificate) -> asn1crypto.x509.Certificate:
    return asn1crypto.x509.Certificate.load(certificate.public_bytes(Encoding.DER))
