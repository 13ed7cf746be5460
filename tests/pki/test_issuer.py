from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.certificates import Holder, extension, policies, read_certificates
from kimfd.pki.issuer import CertificateAuthority, KeyType, distinguished_name, generate_key
from kimfd.pki.profiles import C_CM_TLS_CS, PROFILES
from tests.support.needs import shared

NOW = datetime(2030, 6, 1, tzinfo=UTC)
DAY = timedelta(days=1)
KEYS = {key_type: generate_key(key_type) for key_type in KeyType}


def authority(name="CA", validity=(NOW - 9 * DAY, NOW + 9 * DAY)):
    name = distinguished_name(name, "TEST-ONLY")
    return CertificateAuthority.create(name, KeyType.BRAINPOOL, validity)


CA = authority()


def issue(profile=C_CM_TLS_CS, key_type=KeyType.P256, ca=CA, **details):
    details.setdefault("subject", distinguished_name("holder", "TEST-ONLY"))
    details.setdefault("validity", (NOW - DAY, NOW + DAY))
    return ca.issue(KEYS[key_type].public_key(), profile, **details)


class IssuerTests(SynchronousTestCase):
    def test_certificates_look_like_gematiks(self):
        for file, name, key_type in (
            ("ak-aut_valid", "C.AK.AUT", KeyType.BRAINPOOL),
            ("cm-tls_default", "C.CM.TLS-CS", KeyType.BRAINPOOL),
            ("cm-tls_rsa", "C.CM.TLS-CS", KeyType.RSA),
            ("egk-aut_valid", "C.CH.AUT", KeyType.BRAINPOOL),
            ("fd-osig_valid", "C.FD.OSIG", KeyType.BRAINPOOL),
            ("fd-sig_valid", "C.FD.SIG", KeyType.BRAINPOOL),
            ("fd-tls-c_p256_komle", "C.FD.TLS-C", KeyType.P256),
            ("fd-tls-c_rsa_komle", "C.FD.TLS-C", KeyType.RSA),
            ("fd-tls-s_rsa", "C.FD.TLS-S", KeyType.RSA),
            ("smcb-aut_rsa_apotheke", "C.HCI.AUT", KeyType.RSA),
            ("smcb-aut_valid", "C.HCI.AUT", KeyType.BRAINPOOL),
            ("smcb-osig_rsa_krankenhaus", "C.HCI.OSIG", KeyType.RSA),
            ("tsl-signer_expired", "C.TSL.SIG", KeyType.BRAINPOOL),
        ):
            profile = PROFILES[name]
            [real] = read_certificates(shared("pki", "data", "certs", f"{file}.pem"))
            holder = Holder.of(real, profile)
            role = min(holder.roles, default=None)
            ours = issue(profile, key_type, role=role, telematik_id=holder.telematik_id)
            self.assertEqual(self.traits(ours, profile), self.traits(real, profile), file)

    def traits(self, certificate, profile):
        holder = Holder.of(certificate, profile)
        return (
            holder.roles,
            holder.telematik_id,
            policies(certificate),
            extension(certificate, x509.KeyUsage),
            set(extension(certificate, x509.ExtendedKeyUsage) or ()),
            extension(certificate, x509.BasicConstraints),
            {item.oid for item in certificate.extensions if item.critical},
        )

    def test_hosts_are_names_or_addresses(self):
        certificate = issue(hosts=["localhost", "127.0.0.1", "::1"])
        self.assertEqual(
            list(extension(certificate, x509.SubjectAlternativeName)),
            [
                x509.DNSName("localhost"),
                x509.IPAddress(ip_address("127.0.0.1")),
                x509.IPAddress(ip_address("::1")),
            ],
        )

    def test_key_types(self):
        self.assertEqual(KEYS[KeyType.RSA].key_size, 2048)
        self.assertEqual(KEYS[KeyType.BRAINPOOL].curve.name, "brainpoolP256r1")
        self.assertEqual(KEYS[KeyType.P256].curve.name, "secp256r1")
