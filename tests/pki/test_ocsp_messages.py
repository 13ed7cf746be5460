import hashlib
from datetime import timedelta

import attrs
from asn1crypto import algos, core
from asn1crypto import ocsp as asn1
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp
from hypothesis import given
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.errors import Code, Refused
from kimfd.pki.issuer import KeyType
from kimfd.pki.ocsp.messages import CERT_HASH, MAX_SIZE, Status, build_request, check_response
from kimfd.pki.profiles import C_FD_SIG
from kimfd.sandbox.trust.ocsp import response_data, sign_response, single_response
from tests.pki.test_issuer import CA, DAY, NOW, authority, issue
from tests.support.damage import damaged, flipped
from tests.support.lists import RESPONDER, identity

SUBJECT = issue()
REQUEST = ocsp.load_der_ocsp_request(build_request(SUBJECT, CA.certificate))
RSA = identity(C_FD_SIG, KeyType.RSA, name="RSA responder")
GOOD = Status(NOW, None, None)
SECOND = timedelta(seconds=1)


def answer(signer=RESPONDER, **details):
    single = single_response(REQUEST, SUBJECT, NOW, **details)
    return sign_response(response_data(single, signer.certificate, NOW), signer)


def data_with(signer=RESPONDER, request=REQUEST, **fields):
    single = single_response(request, SUBJECT, NOW)
    for name, value in fields.items():
        single[name] = value
    return response_data(single, signer.certificate, NOW)


def answer_with(**fields):
    return sign_response(data_with(**fields), RESPONDER)


def bare(data, algorithm, signature):
    """A response that encloses no certificate."""
    basic = {"tbs_response_data": data, "signature_algorithm": algorithm, "signature": signature}
    body = {"response_type": "basic_ocsp_response", "response": asn1.BasicOCSPResponse(basic)}
    return asn1.OCSPResponse({"response_status": "successful", "response_bytes": body}).dump()


def extension(oid, value, critical=False):
    return {"extn_id": oid, "critical": critical, "extn_value": core.ParsableOctetString(value)}


def check(der, responders=(RSA, RESPONDER), now=NOW, needs_cert_hash=True):
    listed = [responder.certificate for responder in responders]
    return check_response(
        der, SUBJECT, CA.certificate, listed, now, needs_cert_hash=needs_cert_hash
    )


class ResponseTestCase(SynchronousTestCase):
    def refused(self, der, code, reason="", **details):
        refusal = self.assertRaises(Refused, check, der, **details)
        self.assertEqual(refusal.code, code, refusal)
        self.assertIn(reason, refusal.reason)


class RequestTests(SynchronousTestCase):
    def test_one_sha1_cert_id_and_no_nonce(self):
        self.assertEqual((REQUEST.hash_algorithm.name, list(REQUEST.extensions)), ("sha1", []))
        self.assertEqual(REQUEST.serial_number, SUBJECT.serial_number)
        name = CA.certificate.subject.public_bytes()
        self.assertEqual(REQUEST.issuer_name_hash, hashlib.sha1(name).digest())


class StatusTests(ResponseTestCase):
    def test_revoked_and_unknown_are_answers(self):
        status = check(answer(status="revoked", revoked_at=NOW - DAY))
        self.assertEqual(
            str(status.refusal), "1047 CERT_REVOKED: revoked on 2030-05-31 00:00:00 UTC"
        )
        self.assertEqual(check(answer(status="unknown")).refusal.code, Code.CERT_UNKNOWN)

    def test_but_only_from_a_listed_responder(self):
        for status in ("good", "revoked", "unknown"):
            self.refused(answer(status=status), Code.OCSP_CERT_MISSING, responders=[RSA])

    def test_unsuccessful(self):
        for status in set(ocsp.OCSPResponseStatus) - {ocsp.OCSPResponseStatus.SUCCESSFUL}:
            der = ocsp.OCSPResponseBuilder.build_unsuccessful(status).public_bytes(Encoding.DER)
            self.refused(der, Code.OCSP_STATUS_ERROR, "responder answered")

    def test_unsuccessful_with_a_body(self):
        response = asn1.OCSPResponse.load(answer())
        response["response_status"] = "try_later"
        self.refused(response.dump(), Code.OCSP_STATUS_ERROR, "try_later")

    def test_an_answer_about_something_else(self):
        for subject, issuer, digest in (
            (issue(), CA, hashes.SHA1()),
            (SUBJECT, authority(), hashes.SHA1()),
            (SUBJECT, CA, hashes.SHA256()),
        ):
            builder = ocsp.OCSPRequestBuilder().add_certificate(subject, issuer.certificate, digest)
            self.refused(answer_with(request=builder.build()), 1029, "not about")

    def test_no_answer_or_two(self):
        for count in (0, 2):
            data = data_with()
            data["responses"] = [single_response(REQUEST, SUBJECT, NOW) for _ in range(count)]
            self.refused(sign_response(data, RESPONDER), Code.OCSP_CHECK_REVOCATION_ERROR)

    def test_hash_parameters_null_or_absent(self):
        for sha1, sha256 in (
            ("300906052b0e03021a0500", "3031300d060960864801650304020105000420"),
            ("300706052b0e03021a", "302f300b06096086480165030402010420"),
        ):
            cert_id = single_response(REQUEST, SUBJECT, NOW)["cert_id"]
            cert_id["hash_algorithm"] = algos.DigestAlgorithm.load(bytes.fromhex(sha1))
            value = bytes.fromhex(sha256) + SUBJECT.fingerprint(hashes.SHA256())
            cert_hash = extension(CERT_HASH.dotted_string, value)
            der = answer_with(cert_id=cert_id, single_extensions=[cert_hash])
            self.assertIn(sha1, der.hex())
            self.assertEqual(check(der), GOOD)

    def test_cert_hash_is_enforced_only_where_needed(self):
        other = single_response(REQUEST, issue(), NOW)["single_extensions"]
        for extensions, code in ((None, 1040), (other, 1041)):
            der = answer_with(single_extensions=extensions)
            self.refused(der, code)
            self.assertEqual(check(der, needs_cert_hash=False), GOOD)

    def test_unknown_extensions(self):
        der = answer_with(single_extensions=[extension("1.2.3", b"\5\0")])
        self.assertEqual(check(der, needs_cert_hash=False), GOOD)
        der = answer_with(single_extensions=[extension("1.2.3", b"\5\0", critical=True)])
        self.refused(der, 1029, "critical extension 1.2.3", needs_cert_hash=False)


class TimeTests(ResponseTestCase):
    def test_produced_at_either_way(self):
        for sign in (1, -1):
            self.assertEqual(check(answer(), now=NOW + sign * 37.5 * SECOND), GOOD)
            self.refused(answer(), 1029, "produced at", now=NOW + sign * 37.6 * SECOND)

    def test_this_update_only_ahead(self):
        for moment in (NOW - DAY, NOW + 37 * SECOND):
            self.assertEqual(check(answer_with(this_update=moment)), GOOD)
        self.refused(answer_with(this_update=NOW + 38 * SECOND), 1029, "holds only from")

    def test_next_update_only_behind(self):
        for moment in (NOW + DAY, NOW - 37 * SECOND):
            self.assertEqual(check(answer_with(next_update=moment)), Status(NOW, moment, None))
        self.refused(answer_with(next_update=NOW - 38 * SECOND), 1029, "held only until")


class SignerTests(ResponseTestCase):
    def test_each_kind_of_key_with_a_chain(self):
        for key_type in KeyType:
            signer = attrs.evolve(identity(C_FD_SIG, key_type), chain=(CA.certificate,))
            self.assertEqual(check(answer(signer), [RESPONDER, signer]), GOOD)

    def test_by_key_and_without_certificates(self):
        data = data_with()
        key_id = x509.SubjectKeyIdentifier.from_public_key(RESPONDER.key.public_key())
        data["responder_id"] = asn1.ResponderId("by_key", key_id.digest)
        signature = RESPONDER.key.sign(data.dump(), ec.ECDSA(hashes.SHA384()))
        der = bare(data, {"algorithm": "sha384_ecdsa"}, signature)
        self.assertEqual(check(der), GOOD)
        self.refused(der, Code.OCSP_CERT_MISSING, responders=[RSA])

    def test_rsa_pss(self):
        data, sha256 = data_with(RSA), {"algorithm": "sha256"}
        mask = {"algorithm": "mgf1", "parameters": sha256}
        parameters = {"hash_algorithm": sha256, "mask_gen_algorithm": mask, "salt_length": 32}
        algorithm = {"algorithm": "rsassa_pss", "parameters": parameters}
        scheme = padding.PSS(padding.MGF1(hashes.SHA256()), 32)
        der = bare(data, algorithm, RSA.key.sign(data.dump(), scheme, hashes.SHA256()))
        self.assertEqual(check(der), GOOD)
        for changed in flipped(der, masks=[0x01]):
            try:
                self.assertEqual(check(changed), GOOD)
            except Refused as refusal:
                self.assertIn(refusal.code, (1029, 1030, 1031, 1058))

    def test_sha1(self):
        data = data_with()
        signature = RESPONDER.key.sign(data.dump(), ec.ECDSA(hashes.SHA1()))
        self.refused(bare(data, {"algorithm": "sha1_ecdsa"}, signature), 1031, "SHA-1")

    def test_the_listed_certificate_with_another_key(self):
        for key in (CA.identity.key, RSA.key):
            self.refused(answer(attrs.evolve(RESPONDER, key=key)), Code.OCSP_SIGNATURE_ERROR)

    def test_a_namesake_counts_only_if_listed(self):
        namesake = identity(C_FD_SIG, KeyType.P256, name="responder")
        self.refused(answer(namesake), Code.OCSP_CERT_MISSING)
        self.assertEqual(check(answer(namesake), [RESPONDER, namesake]), GOOD)

    def test_outside_its_validity_unless_renewed(self):
        for validity in ((NOW - DAY, NOW - SECOND), (NOW + SECOND, NOW + DAY)):
            signer = identity(C_FD_SIG, name="responder", validity=validity)
            self.refused(answer(signer), 1030, "OCSP signer", responders=[signer])
            self.assertEqual(check(answer(signer), [signer, RESPONDER]), GOOD)


class BadInputTests(ResponseTestCase):
    REVOKED = answer(status="revoked")

    def test_not_ocsp(self):
        for der in (b"", b"<html>", b"\x30\x80" * 9999, b"\x30\x03\x0a\x01\x00", answer() + b"\0"):
            self.refused(der, Code.OCSP_CHECK_REVOCATION_ERROR, "damaged")
        self.refused(bytes(MAX_SIZE + 1), Code.OCSP_CHECK_REVOCATION_ERROR, "larger than")

    def code(self, der):
        try:
            return check(der).refusal.code
        except Refused as refusal:
            return refusal.code

    def test_no_changed_byte_lifts_a_revocation(self):
        codes = {self.code(der) for der in flipped(self.REVOKED, masks=[0x01])}
        self.assertEqual(codes, {1029, 1030, 1031, 1047, 1058})

    @given(damaged(REVOKED))
    def test_a_garbled_response(self, der):
        self.assertIn(self.code(der), {1029, 1030, 1031, 1047, 1058})
