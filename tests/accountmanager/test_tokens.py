import base64
import functools
import hmac
import json
import time
import warnings
from datetime import UTC, datetime, timedelta

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from hypothesis import given
from hypothesis import strategies as st
from twisted.internet.defer import Deferred
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase

from kimfd.accountmanager.tokens import MAX_LENGTH, BadToken, card_holder
from kimfd.pki.cafile import CaFileVerifier
from kimfd.pki.errors import Code, Refused
from kimfd.pki.identity import Identity
from kimfd.pki.issuer import CertificateAuthority, KeyType, distinguished_name, generate_key
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CH_AUT, C_CM_TLS_CS, C_HCI_AUT, C_HCI_OSIG, C_HP_AUT
from kimfd.sandbox.token import make_token
from tests.support.damage import damaged, flipped

NOW, LIFETIME = int(time.time()), 300
HOLDER, NAME = "1-20123456", "Praxis Dr. Geheim"
TODAY, DAY = datetime.fromtimestamp(NOW, UTC), timedelta(1)
VALID = (TODAY - DAY, TODAY + DAY)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=4,
)

key_of = functools.cache(generate_key)


@functools.cache
def authority(name):
    return CertificateAuthority.create(distinguished_name(name, "TEST"), KeyType.P256, VALID)


def card(kind=KeyType.RSA, profile=C_HCI_AUT, ca="ours", key=None, **changes):
    key = key or key_of(kind)
    details = {"validity": VALID, "role": Role.PRAXIS_ARZT, "telematik_id": HOLDER, **changes}
    subject = distinguished_name(NAME, "TEST")
    return Identity(authority(ca).issue(key.public_key(), profile, subject=subject, **details), key)


def segment(value):
    data = value if isinstance(value, bytes) else json.dumps(value).encode()
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def x5c(identity):
    return base64.b64encode(identity.certificate.public_bytes(Encoding.DER)).decode()


def sign(key, data):
    if isinstance(key, rsa.RSAPrivateKey):
        return key.sign(data, padding.PSS(padding.MGF1(hashes.SHA256()), 32), hashes.SHA256())
    numbers = decode_dss_signature(key.sign(data, ec.ECDSA(hashes.SHA256())))
    return b"".join(number.to_bytes(32) for number in numbers)


def token(identity, claims=None, signer=None, **header):
    """Made without the library that reads it."""
    header = {"alg": "PS256", "typ": "JWT", "x5c": [x5c(identity)], **header}
    signed = f"{segment(header)}.{segment({'nbf': NOW} if claims is None else claims)}"
    signer = signer or functools.partial(sign, identity.key)
    return f"{signed}.{segment(signer(signed.encode()))}"


class TokenTests(SynchronousTestCase):
    def setUp(self):
        clock = Clock()
        clock.advance(NOW)
        self.trust = CaFileVerifier([authority("ours").certificate], clock)
        self.asked, self.error = 0, None
        self.card = card()

    def verify(self, certificate, profiles):
        self.asked += 1
        if self.error:
            raise self.error
        return self.trust.verify(certificate, profiles)

    def check(self, text):
        return Deferred.fromCoroutine(card_holder(text, self, NOW, LIFETIME))

    def assertAccepted(self, text):
        self.assertEqual(self.successResultOf(self.check(text)), HOLDER)

    def assertRefused(self, text, words="", by_verifier=False):
        self.asked = 0
        cause = str(self.failureResultOf(self.check(text), BadToken).value)
        self.assertIn(words, cause)
        self.assertTrue(cause.isprintable())
        self.assertNotRegex(cause, f"{HOLDER}|Geheim")
        if by_verifier is not None:
            self.assertEqual(self.asked, by_verifier)

    def test_both_cards_with_both_kinds_of_key(self):
        for profile in (C_HCI_AUT, C_HP_AUT):
            for kind, names in {KeyType.RSA: "PS256", KeyType.BRAINPOOL: "BP256R1 ES256"}.items():
                identity = card(kind, profile)
                self.assertAccepted(make_token(identity, NOW + 0.5))
                for name in names.split():
                    self.assertAccepted(token(identity, alg=name))

    def test_any_profession_will_do(self):
        for role in (Role.APOTHEKER, "1.2.276.0.76.4.9999", None):
            self.assertAccepted(token(card(role=role)))

    def test_x5c_is_an_array_or_a_string_and_only_its_first_counts(self):
        own, other = x5c(self.card), x5c(card(KeyType.BRAINPOOL))
        for value in (own, [own, other]):
            self.assertAccepted(token(self.card, x5c=value))
        self.assertRefused(token(self.card, x5c=[other, own]), "alg must be BP256R1 or ES256")
        for value in (None, [], [[own]], {"0": own}, 1):
            self.assertRefused(token(self.card, x5c=value), "no certificate in x5c")
        for value in ("", "ä", own[:-8]):
            self.assertRefused(token(self.card, x5c=value), "1019 CERT_READ_ERROR")

    def test_the_window(self):
        for nbf in (NOW + 30, NOW - LIFETIME, NOW - 0.5):
            self.assertAccepted(token(self.card, {"nbf": nbf}))
        for nbf in (NOW + 31, NOW * 1000, 10**400):
            self.assertRefused(token(self.card, {"nbf": nbf}), "not valid yet")
        for nbf in (NOW - LIFETIME - 1, 0, -(10**400)):
            self.assertRefused(token(self.card, {"nbf": nbf, "exp": NOW + 999}), "has expired")
        self.assertAccepted(token(self.card, {"nbf": NOW, "exp": NOW + 1}))
        self.assertRefused(token(self.card, {"nbf": NOW - 99, "exp": NOW - 60}), "its own exp")

    def test_nbf_is_a_finite_number(self):
        for nbf in (None, True, str(NOW), [NOW], float("nan"), float("inf"), float("-inf")):
            self.assertRefused(token(self.card, {"nbf": nbf}), "not a finite number")
        self.assertRefused(token(self.card, {}), "nbf is missing")
        self.assertRefused(token(self.card, [NOW]), "not a JSON object")

    def test_the_algorithm_must_fit_the_key(self):
        key = self.card.key
        public = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
        for name, signer in {
            "none": lambda data: b"",
            "HS256": lambda data: hmac.digest(public, data, "sha256"),
            "RS256": lambda data: key.sign(data, padding.PKCS1v15(), hashes.SHA256()),
            "ES256": None,
            "ps256": None,
            None: None,
        }.items():
            self.assertRefused(token(self.card, signer=signer, alg=name), "alg must be PS256")
        self.assertRefused(token(card(KeyType.BRAINPOOL)), "alg must be BP256R1 or ES256")

    def test_keys_that_no_card_has(self):
        self.assertRefused(token(card(KeyType.P256), alg="ES256"), "neither RSA nor")
        for exponent, bits in ((65537, 1024), (3, 2048)):
            weak = card(key=rsa.generate_private_key(exponent, bits))
            self.assertRefused(token(weak), "RSA key needs")

    def test_the_signature_must_be_the_cards_and_cover_the_claims(self):
        stranger = Identity(card(KeyType.BRAINPOOL).certificate, generate_key(KeyType.BRAINPOOL))
        header, _, signature = token(self.card, {"nbf": NOW - 999}).split(".")
        for text in (
            make_token(stranger, NOW),
            token(stranger, signer=lambda data: bytes(64), alg="ES256"),
            token(self.card, signer=lambda data: b""),
            f"{header}.{segment({'nbf': NOW})}.{signature}",
        ):
            self.assertRefused(text, "signature does not fit")

    def test_certificates_that_are_no_valid_card(self):
        for identity, words in [
            (card(ca="foreign"), "1027 CA_CERT_MISSING"),
            (card(validity=(TODAY - 2 * DAY, TODAY - DAY)), "1021 CERTIFICATE_NOT_VALID_TIME"),
            (card(profile=C_CM_TLS_CS), "1018 CERT_TYPE_MISMATCH"),
            (card(profile=C_HCI_OSIG), "1016 WRONG_KEYUSAGE"),
            (card(profile=C_CH_AUT), "1016 WRONG_KEYUSAGE"),
            (card(telematik_id=None), "no Telematik-ID"),
        ]:
            self.assertRefused(token(identity), words, by_verifier=True)

    def test_any_failure_of_the_verifier_is_a_refusal(self):
        self.error = Refused(Code.CERT_REVOKED, "since\x1b noon")
        self.assertRefused(token(self.card), "1047 CERT_REVOKED: the token's", by_verifier=True)
        self.error = KeyError()
        self.assertRefused(token(self.card), "the verifier failed", by_verifier=True)
        self.assertEqual(len(self.flushLoggedErrors(KeyError)), 1)

    def test_what_is_no_plain_jwt(self):
        good = token(self.card)
        for text in (
            *("", "..", "\ud800", f"{good}.", f" {good}", good.rpartition(".")[0]),
            *(token(self.card, claims) for claims in (b"\xff", b"[" * 9000, b"9" * 9000)),
            f"{segment(b'[' * 9000)}.e30.",
            token(self.card, crit=["exp"], exp=1),
            token(self.card, b64=False),
        ):
            self.assertRefused(text, "not a plain JWT")
        self.assertRefused(token(self.card, crit=["b64"], b64=True), "critical extension")
        self.assertRefused(token(self.card, filler="x" * MAX_LENGTH), "longer than")

    def test_every_flaw_in_the_certificate_is_refused(self):
        for identity, name in ((self.card, "PS256"), (card(KeyType.BRAINPOOL), "ES256")):
            for der in flipped(identity.certificate.public_bytes(Encoding.DER), masks=[0x01]):
                text = token(identity, alg=name, x5c=base64.b64encode(der).decode())
                with warnings.catch_warnings(action="ignore"):
                    self.assertRefused(text, by_verifier=None)

    def test_garbled_tokens_are_refused(self):
        good = token(self.card)

        @given(damaged(good.encode()).map(lambda data: data.decode("latin-1")) | st.text())
        def check(text):
            if text.rstrip("=") != good:
                self.assertRefused(text)

        check()

    def test_odd_values_raise_nothing_else(self):
        names = st.sampled_from(["alg", "x5c", "crit", "b64", "kid", "typ", "jwk"])

        @given(st.dictionaries(names, JSON), st.dictionaries(st.sampled_from(["nbf", "exp"]), JSON))
        def check(header, claims):
            unsigned = token(self.card, {"nbf": NOW, **claims}, lambda data: b"x", **header)
            self.assertRefused(unsigned)

        check()
