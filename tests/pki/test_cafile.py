from pathlib import Path

import attrs
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase
from zope.interface.verify import verifyObject

from kimfd.pki import cafile, checks
from kimfd.pki.cafile import CaFileVerifier
from kimfd.pki.certificates import Holder, parse_certificates
from kimfd.pki.errors import Code, Refused
from kimfd.pki.issuer import KeyType
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CM_TLS_CS, C_FD_TLS_C, C_FD_TLS_S, C_HCI_AUT, PROFILES
from kimfd.pki.verifier import ICertificateVerifier
from kimfd.settings import SettingError
from tests.pki.test_issuer import CA, DAY, NOW, authority, issue
from tests.support import cases


class VerifierTestCase(SynchronousTestCase):
    def trust(self, authorities, now=NOW):
        self.clock = Clock()
        self.clock.advance(now.timestamp())
        self.verifier = CaFileVerifier(authorities, self.clock)

    def accepted(self, certificate, profiles=(C_CM_TLS_CS,)):
        return self.successResultOf(self.verifier.verify(certificate, profiles))

    def refused(self, certificate, profiles=(C_CM_TLS_CS,)):
        return self.failureResultOf(self.verifier.verify(certificate, profiles), Refused).value


class VerifyTests(VerifierTestCase):
    def setUp(self):
        self.trust([CA.certificate])

    def test_interface(self):
        self.assertTrue(verifyObject(ICertificateVerifier, self.verifier))

    def test_each_profile_is_recognised_among_all(self):
        for profile in PROFILES.values():
            for key_type in KeyType:
                certificate = issue(profile, key_type, role=Role.ARZT, telematik_id="1-a")
                self.assertEqual(
                    self.accepted(certificate, list(PROFILES.values())),
                    Holder(certificate, profile, frozenset({Role.ARZT}), "1-a"),
                )

    def test_another_type_is_refused(self):
        refusal = self.refused(issue(C_HCI_AUT), [C_CM_TLS_CS, C_FD_TLS_C])
        self.assertEqual(
            str(refusal), "1018 CERT_TYPE_MISMATCH: the type is not C.CM.TLS-CS or C.FD.TLS-C"
        )
        self.assertEqual(self.refused(issue(), []).code, Code.CERT_TYPE_MISMATCH)

    def test_usages_must_be_those_of_the_claimed_type(self):
        certificate = issue(attrs.evolve(C_FD_TLS_S, issued=C_FD_TLS_C.issued))
        refusal = self.refused(certificate, [C_FD_TLS_C, C_FD_TLS_S])
        self.assertEqual(refusal.code, Code.WRONG_EXTENDEDKEYUSAGE)

    def test_both_ends_count_and_time_is_checked_afresh(self):
        certificate = issue(validity=(NOW, NOW + DAY))
        self.accepted(certificate)
        self.clock.advance(DAY.total_seconds() + 0.5)
        self.accepted(certificate)
        self.clock.advance(0.5)
        self.assertEqual(
            str(self.refused(certificate)),
            "1021 CERTIFICATE_NOT_VALID_TIME: expired on 2030-06-02 00:00:00 UTC",
        )

    def test_the_ca_expires_too(self):
        certificate = issue(validity=(NOW, NOW + 99 * DAY))
        self.accepted(certificate)
        self.clock.advance(10 * DAY.total_seconds())
        self.assertIn("issuing CA expired", self.refused(certificate).reason)

    def test_a_renewed_ca_counts_in_either_order(self):
        new, key = CA.certificate, CA.identity.key
        old = x509.CertificateBuilder(
            new.issuer, new.subject, key.public_key(), 1, extensions=list(new.extensions)
        )
        old = old.not_valid_before(NOW - 9 * DAY).not_valid_after(NOW - DAY)
        old = old.sign(key, hashes.SHA256())
        for authorities in ([old, new], [new, old]):
            self.trust(authorities)
            self.assertEqual(self.accepted(issue()).profile, C_CM_TLS_CS)

    def test_other_cas(self):
        self.assertEqual(self.refused(issue(ca=authority("other"))).code, Code.CA_CERT_MISSING)
        self.assertEqual(self.refused(issue(ca=authority())).code, Code.AUTHORITYKEYID_DIFFERENT)

    def test_no_changed_byte_passes_even_after_the_original_has(self):
        original = issue(role=Role.CLIENT_MODULE, hosts=["localhost"])
        self.accepted(original)
        der = original.public_bytes(Encoding.DER)
        codes = set()
        for position in range(len(der)):
            for mask in (0x01, 0x40):
                changed = bytearray(der)
                changed[position] ^= mask
                try:
                    [certificate] = parse_certificates(bytes(changed))
                except Refused:
                    continue
                codes.add(self.refused(certificate).code)
        self.assertLessEqual({Code.CERT_READ_ERROR, Code.CERTIFICATE_NOT_VALID_MATH}, codes)

    def test_a_bounded_number_of_signatures_is_remembered(self):
        checked = []
        self.patch(checks, "check_signature", lambda certificate, _: checked.append(certificate))
        self.patch(cafile, "REMEMBERED_SIGNATURES", 2)
        self.trust([CA.certificate])
        a, b, c = issue(), issue(), issue()
        for certificate in (a, a, b, a, c, b):
            self.accepted(certificate)
        self.assertEqual(checked, [a, b, c, b])


class LoadTests(SynchronousTestCase):
    def test_a_missing_file(self):
        error = self.assertRaises(SettingError, CaFileVerifier.load, Path("gone.pem"), Clock())
        self.assertEqual(str(error), "file: cannot read gone.pem: No such file or directory")

    def test_a_certificate_that_is_no_ca(self):
        path = Path(self.mktemp())
        path.write_bytes(b"".join(c.public_bytes(Encoding.PEM) for c in (CA.certificate, issue())))
        error = self.assertRaises(SettingError, CaFileVerifier.load, path, Clock())
        self.assertEqual(str(error), f"file: {path}, certificate 2: not a CA certificate")


def needs_no_list(case):
    """Some rows turn on what only a trust list says about a CA."""
    return (
        case["kind"] in ("cert", "tsl-signer")
        and case["tsl_mode"] != "parse-only"
        and case["spec_result"] != "1036"
    )


@cases.one_test_per_case(needs_no_list)
class GematikCasesTests(VerifierTestCase):
    """gematik's test certificates, with the CAs of their trust list in place of the file."""

    def judge(self, case):
        if case["kind"] == "cert":
            self.trust([entry.certificate for entry in case.trust_list.authorities], case.now)
        else:
            self.trust([cases.certificate(case["anchor"])], case.now)
        certificate = cases.certificate(case["file"])
        if case["spec_result"] != "ok":
            raise self.refused(certificate, [case.profile])
        case.assert_holder(self, self.accepted(certificate, [case.profile]))
