from datetime import timedelta

import attrs
from cryptography.hazmat.primitives.serialization import Encoding
from hypothesis import given
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.certificates import parse_certificates
from kimfd.pki.errors import Code, Refused
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CM_TLS_CS, C_FD_TLS_C
from kimfd.pki.tsl.model import Authority, ServiceStatus, TrustList
from kimfd.pki.tuc018 import check_certificate
from tests.pki.test_issuer import CA, DAY, NOW, authority, issue
from tests.support.damage import damaged, flipped

LISTED = Authority(
    CA.certificate, ServiceStatus.IN_ACCORD, NOW - DAY, frozenset({C_CM_TLS_CS.oid}), None
)
REVOKED = attrs.evolve(LISTED, status=ServiceStatus.REVOKED, status_since=NOW - 2 * DAY)
GOOD = issue(role=Role.CLIENT_MODULE, hosts=["localhost"])
DER = GOOD.public_bytes(Encoding.DER)


def check(certificate, *entries, now=NOW):
    trust_list = TrustList("id", 1, NOW, authorities=entries or (LISTED,))
    return check_certificate(certificate, trust_list, [C_CM_TLS_CS, C_FD_TLS_C], now)


class CheckTests(SynchronousTestCase):
    def code(self, *arguments):
        return self.assertRaises(Refused, check, *arguments).code

    def test_a_revoked_ca_keeps_what_it_issued_until_then(self):
        entry = attrs.evolve(REVOKED, status_since=NOW)
        self.assertEqual(check(issue(validity=(NOW, NOW + DAY)), entry).issuer, entry)
        entry = attrs.evolve(REVOKED, status_since=NOW - timedelta(seconds=1))
        self.assertEqual(self.code(issue(validity=(NOW, NOW + DAY)), entry), 1036)

    def test_an_expired_service_is_admitted(self):
        entry = attrs.evolve(REVOKED, status=ServiceStatus.EXPIRED)
        self.assertEqual(check(GOOD, entry).holder.roles, {Role.CLIENT_MODULE})

    def test_the_ca_must_be_allowed_the_type_that_is_claimed(self):
        refusal = self.assertRaises(Refused, check, issue(C_FD_TLS_C))
        self.assertRegex(str(refusal), "^1061 .* the CA CN=CA,.* to issue C.FD.TLS-C$")

    def test_a_ca_that_is_listed_twice(self):
        idle = attrs.evolve(LISTED, types=frozenset())
        for order in (list, reversed):
            self.assertEqual(check(GOOD, *order([idle, LISTED])).issuer, LISTED)
            self.assertEqual(self.code(GOOD, *order([REVOKED, LISTED])), 1036)

    def test_a_namesake_lends_neither_its_types_nor_its_status(self):
        namesake = attrs.evolve(REVOKED, certificate=authority().certificate)
        self.assertEqual(check(GOOD, namesake, LISTED).issuer, LISTED)
        idle = attrs.evolve(LISTED, types=frozenset())
        self.assertEqual(self.code(GOOD, namesake, idle), Code.CERT_TYPE_CA_NOT_AUTHORIZED)

    def test_only_the_certificates_own_time_depends_on_the_clock(self):
        certificate = issue(validity=(NOW, NOW + 99 * DAY))
        self.assertEqual(check(certificate, now=NOW + 99 * DAY), check(certificate))

    def refusal(self, der):
        return self.assertRaises(Refused, lambda: check(parse_certificates(der)[0]))

    def test_no_changed_byte_passes(self):
        codes = {self.refusal(der).code for der in flipped(DER)}
        self.assertLessEqual({1016, 1017, 1019, 1021, 1023, 1024, 1027}, codes)

    def test_a_signature_with_an_unused_bit(self):
        certificate = next(c for c in iter(issue, None) if c.signature[-1] % 2 == 0)
        der = bytearray(certificate.public_bytes(Encoding.DER))
        der[-len(certificate.signature) - 1] = 1
        self.assertEqual(self.refusal(bytes(der)).code, Code.CERTIFICATE_NOT_VALID_MATH)

    @given(damaged(DER).filter(lambda der: der != DER))
    def test_a_garbled_certificate(self, der):
        self.assertIsInstance(self.refusal(der).code, Code)
