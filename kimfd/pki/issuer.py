"""A local CA that issues certificates with the TI's profiles (gemSpec_PKI, chapter 5)."""

import enum
import ipaddress
from collections.abc import Iterator, Sequence
from datetime import datetime

import attrs
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import NameOID

from kimfd.pki.certificates import extension
from kimfd.pki.identity import Identity, PrivateKey, PublicKey
from kimfd.pki.oids import GENERAL_POLICY, Role
from kimfd.pki.profiles import C_TSL_SIG, KeyUsage, Profile

Validity = tuple[datetime, datetime]
"""The first and the last moment."""

# The text beside a role's OID. Only people read it, so other roles get by with the OID again.
_PROFESSION_ITEMS: dict[str, str] = {
    Role.CLIENT_MODULE: "Clientmodul",
    Role.FACHDIENST: "KOM-LE Fachdienst",
    Role.KRANKENHAUS: "Krankenhaus",
    Role.OEFFENTLICHE_APOTHEKE: "Öffentliche Apotheke",
    Role.PRAXIS_ARZT: "Betriebsstätte Arzt",
    Role.PRAXIS_PSYCHOTHERAPEUT: "Betriebsstätte Psychotherapeut",
    Role.VERSICHERTER: "Versicherte/-r",
    Role.ZAHNARZTPRAXIS: "Zahnarztpraxis",
}


class KeyType(enum.Enum):
    RSA = "RSA 2048"
    BRAINPOOL = "brainpoolP256r1"
    P256 = "P-256"


def generate_key(key_type: KeyType) -> PrivateKey:
    """An RSA key takes long enough to belong in a thread."""
    match key_type:
        case KeyType.RSA:
            return rsa.generate_private_key(public_exponent=65537, key_size=2048)
        case KeyType.BRAINPOOL:
            return ec.generate_private_key(ec.BrainpoolP256R1())
        case KeyType.P256:
            return ec.generate_private_key(ec.SECP256R1())


def distinguished_name(common_name: str, organization: str, units: Sequence[str] = ()) -> x509.Name:
    """A name as the TI builds it. An eGK has the insurer and the KVNR as its `units`."""
    return x509.Name(
        [
            x509.NameAttribute(NameOID.COUNTRY_NAME, "DE"),
            x509.NameAttribute(NameOID.ORGANIZATION_NAME, organization),
            *(x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, unit) for unit in units),
            x509.NameAttribute(NameOID.COMMON_NAME, common_name),
        ]
    )


@attrs.frozen
class CertificateAuthority:
    """It keeps no state but its identity, so several threads may use it at once."""

    identity: Identity

    @classmethod
    def create(
        cls, name: x509.Name, key_type: KeyType, validity: Validity
    ) -> "CertificateAuthority":
        """A new, self-signed CA that issues to holders directly."""
        key = generate_key(key_type)
        certificate = (
            _draft(key.public_key(), name, name, validity)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(KeyUsage(0), ca=True), critical=True)
            .add_extension(_policies(GENERAL_POLICY), critical=False)
            .sign(key, hashes.SHA256())
        )
        return cls(Identity(certificate, key))

    @property
    def certificate(self) -> x509.Certificate:
        return self.identity.certificate

    def issue(
        self,
        public_key: PublicKey,
        profile: Profile,
        *,
        subject: x509.Name,
        validity: Validity,
        role: str | None = None,
        telematik_id: str | None = None,
        hosts: Sequence[str] = (),
    ) -> x509.Certificate:
        """Certify a key. `hosts` are DNS names or IP addresses."""
        is_rsa = isinstance(public_key, rsa.RSAPublicKey)
        usage = profile.issued.rsa if is_rsa else profile.issued.ecc
        draft = (
            _draft(public_key, subject, self.certificate.subject, validity)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(usage), critical=True)
            .add_extension(self._key_identifier(), critical=False)
        )
        for description in _describe(profile, role, telematik_id, hosts):
            draft = draft.add_extension(description, critical=False)
        return draft.sign(self.identity.key, hashes.SHA256())

    def _key_identifier(self) -> x509.AuthorityKeyIdentifier:
        if own := extension(self.certificate, x509.SubjectKeyIdentifier):
            return x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(own)
        return x509.AuthorityKeyIdentifier.from_issuer_public_key(self.identity.key.public_key())


def _draft(
    public_key: PublicKey, subject: x509.Name, issuer: x509.Name, validity: Validity
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .serial_number(x509.random_serial_number())
        .subject_name(subject)
        .issuer_name(issuer)
        .not_valid_before(validity[0])
        .not_valid_after(validity[1])
        .public_key(public_key)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
    )


def _describe(
    profile: Profile, role: str | None, telematik_id: str | None, hosts: Sequence[str]
) -> Iterator[x509.ExtensionType]:
    """The extensions that give the certificate's type and holder."""
    yield _policies(profile.oid) if profile == C_TSL_SIG else _policies(GENERAL_POLICY, profile.oid)
    if profile.issued.purposes:
        yield x509.ExtendedKeyUsage(map(x509.ObjectIdentifier, profile.issued.purposes))
    if role or telematik_id:
        yield _admission(role, telematik_id)
    if hosts:
        yield x509.SubjectAlternativeName(map(_host, hosts))


def _key_usage(usage: KeyUsage, *, ca: bool = False) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=KeyUsage.DIGITAL_SIGNATURE in usage,
        content_commitment=KeyUsage.NON_REPUDIATION in usage,
        key_encipherment=KeyUsage.KEY_ENCIPHERMENT in usage,
        data_encipherment=False,
        key_agreement=KeyUsage.KEY_AGREEMENT in usage,
        key_cert_sign=ca,
        crl_sign=ca,
        encipher_only=False,
        decipher_only=False,
    )


def _policies(*oids: str) -> x509.CertificatePolicies:
    return x509.CertificatePolicies(
        x509.PolicyInformation(x509.ObjectIdentifier(oid), None) for oid in oids
    )


def _admission(role: str | None, telematik_id: str | None) -> x509.Admissions:
    info = x509.ProfessionInfo(
        naming_authority=None,
        profession_items=[_PROFESSION_ITEMS.get(role, role)] if role else [],
        profession_oids=[x509.ObjectIdentifier(role)] if role else None,
        registration_number=telematik_id,  # gemSpec_PKI 4.7
        add_profession_info=None,
    )
    return x509.Admissions(None, [x509.Admission(None, None, [info])])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
