"""Replies that no well-behaved CA sends."""

import contextlib
from datetime import UTC, datetime, timedelta

import asn1crypto.x509
import attrs
from cryptography.hazmat.primitives.serialization import Encoding
from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.identity import Identity
from kimfd.pki.issuing import IssuerError
from kimfd.pki.issuing.cmp import asn1, replies, requests
from kimfd.pki.issuing.cmp.protection import Credentials, SharedSecret, Signature
from kimfd.pki.issuing.cmp.requests import Turn, protected_part
from tests.support.damage import damaged, flipped
from tests.support.issuers import ca_files, certify, some_key

NOW = datetime.now(UTC)
TURN = Turn(b"t" * 16, b"o" * 16)
ANSWER = Turn(TURN.transaction_id, b"c" * 16, TURN.our_nonce)
SHARED = SharedSecret(b"kimfd", b"known to the CA and to us")
CA = Identity.load(ca_files())
CERTIFICATE = certify(some_key())
REJECTION = {"status": 2, "text": ["no"], "failures": (0, 0, 1)}


def issuance(request_id=0):
    der = CERTIFICATE.public_bytes(Encoding.DER)
    pair = {"certificate": asn1crypto.x509.Certificate.load(der)}
    response = {"id": request_id, "status": {"status": 0}, "key_pair": pair}
    return asn1.PKIBody("cp", {"responses": [response]})


BODIES = [
    issuance(),
    asn1.PKIBody("rp", {"statuses": [REJECTION]}),
    asn1.PKIBody("error", {"status": REJECTION, "code": 7, "details": ["why"]}),
    asn1.PKIBody("pollRep", [{"id": 0, "check_after": 5}]),
]


def reply(body=BODIES[0], turn=ANSWER, own=SHARED):
    return requests.write(body, turn, own, CA.certificate.subject, NOW)


def read(der, own=SHARED, now=NOW):
    return replies.read(der, TURN, Credentials(own, [CA.certificate]), now)


def with_mac(body):
    """A reply that is authentic, whatever bytes stand for its body."""
    header = asn1.PKIMessage.load(reply())["header"]
    mac = SHARED.protect(header["algorithm"], protected_part(header.dump() + body))
    return protected_part(header.dump() + body + b"\xa0\x23\x03\x21\x00" + mac)


class ReplyTests(SynchronousTestCase):
    def assertRefused(self, der, cause, **options):
        with self.assertRaisesRegex(IssuerError, cause):
            read(der, **options)

    def test_a_good_reply(self):
        for der in (reply(), reply(own=Signature(CA)), with_mac(BODIES[0].dump())):
            found = read(der)
            self.assertEqual(found.certificate, CERTIFICATE)
            self.assertEqual(found.next_turn.their_nonce, ANSWER.our_nonce)

    def test_an_authentic_reply_to_something_else(self):
        for change, cause in [
            ({"transaction_id": b"x" * 16}, "another transaction"),
            ({"transaction_id": None}, "another transaction"),
            ({"their_nonce": b"x" * 16}, "our nonce"),
            ({"their_nonce": None}, "our nonce"),
            ({"our_nonce": None}, "no nonce of its own"),
        ]:
            self.assertRefused(reply(turn=attrs.evolve(ANSWER, **change)), cause)
        self.assertRefused(reply(issuance(request_id=1)), "exactly our request")

    def test_a_mac_counts_only_with_a_secret(self):
        self.assertRefused(reply(), "share no secret", own=Signature(CA))

    def test_a_signer_that_has_expired(self):
        later = CA.certificate.not_valid_after_utc + timedelta(seconds=1)
        self.assertRefused(reply(own=Signature(CA)), "valid now", now=later)

    def test_the_work_for_a_mac_is_bounded(self):
        for iterations in (-1, 99, 100_001, 2**200):
            message = asn1.PKIMessage.load(reply())
            algorithm = message["header"]["algorithm"]
            parameters = asn1.PBMParameter.load(algorithm["parameters"].dump())
            parameters["iterations"] = iterations
            algorithm["parameters"] = parameters
            self.assertRefused(message.dump(), "100 to 100000 iterations")

    def test_no_changed_byte_goes_unnoticed(self):
        for der in flipped(reply(BODIES[1])):
            self.assertRefused(der, "the CA's reply")

    @given(st.data(), st.sampled_from([reply(), reply(own=Signature(CA))]))
    def test_a_garbled_reply_is_refused_or_says_the_same(self, data, der):
        with contextlib.suppress(IssuerError):
            self.assertEqual(read(data.draw(damaged(der))).certificate, CERTIFICATE)

    @given(st.one_of([damaged(body.dump()) for body in BODIES]))
    def test_a_garbled_body_under_a_good_mac(self, body):
        try:
            text = str(read(with_mac(body)).status)
        except IssuerError as error:
            self.assertTrue(str(error).isprintable())
        else:
            self.assertTrue(text.startswith((*asn1.STATUSES, "unknown status")))

    @given(st.binary(max_size=64))
    def test_noise(self, der):
        self.assertRefused(der, "the CA's reply")
