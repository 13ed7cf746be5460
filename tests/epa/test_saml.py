import re
import subprocess

from signxml import SignatureMethod

from kimfd.epa.saml import builder, reader
from kimfd.epa.saml.builder import Edition
from kimfd.epa.saml.checker import (
    AssertionChecker,
    BadAssertion,
    ExpiredAssertion,
    ForeignAssertion,
)
from kimfd.epa.saml.claims import Claims, Kind
from kimfd.epa.saml.signatures import signed_body
from kimfd.epa.soap import envelope as envelopes
from kimfd.epa.soap.names import SAML
from kimfd.pki.identity import Identity
from kimfd.pki.oids import Role
from kimfd.sandbox import identities
from tests.support import needs
from tests.support.epa_client import (
    AUDIENCE,
    EXCLUSIVE,
    NAMES,
    assertion,
    component,
    egk,
    envelope,
    institution,
    institution_token,
    sign_assertion,
    xmlns,
)
from tests.support.epa_system import ERIKA, MAX, SystemCase
from tests.support.hosts import client_module, pki

PRACTICE = "1-2.58.1"
ISSUER = f"https://{AUDIENCE}/authn"
CLAIMS = Claims(
    kind=Kind.INSURANT, actor_id=ERIKA, name=None, name_id="CN=Jörg & Co", context_class="urn:c"
)


def message(token):
    return envelopes.read(envelope("<a/>", token), 2000)


class CheckerCase(SystemCase):
    def setUp(self):
        super().setUp()
        self.login = component(Role.EPA_AUTHN)
        self.checker = AssertionChecker(self.system, [self.login.certificate])

    def unsigned(self, **fields):
        usual = {"now": self.now, "kvnr": ERIKA, "issuer": ISSUER, "lifetime": 300}
        return assertion(**usual | fields)

    def token(self, **fields):
        return sign_assertion(self.unsigned(**fields), self.login)

    def built(self, signer, **more):
        edition = Edition(self.now, self.now + 300)
        parts = {"issuer": ISSUER, "audience": AUDIENCE, "attributes": {"urn:a": "b"}}
        return builder.build(signer, CLAIMS, edition, **parts, **more).decode()

    def check(self, token):
        return self.checker.check(message(token))

    async def assertBad(self, token, cause, kind=BadAssertion):
        with self.assertRaises(BadAssertion) as caught:
            await self.check(token)
        self.assertIs(type(caught.exception), kind)
        self.assertIn(cause, str(caught.exception))


class InsurantTests(CheckerCase):
    async def test_what_is_built_is_read(self):
        self.assertEqual(await self.check(self.built(self.login)), CLAIMS)

    async def test_an_rsa_key_signs_with_pss(self):
        signer = Identity.load(client_module("rsa"))
        self.checker = AssertionChecker(self.system, [self.login.certificate, signer.certificate])
        token = self.built(signer)
        self.assertIn("#sha256-rsa-MGF1", token)
        self.assertEqual(await self.check(token), CLAIMS)

    async def test_time(self):
        await self.assertBad(self.token(now=self.now + 61), "not valid yet")
        token = self.token()
        self.clock.advance(299)
        self.assertEqual((await self.check(token)).actor_id, ERIKA)
        self.clock.advance(1)
        await self.assertBad(token, "expired", ExpiredAssertion)

    async def test_an_expired_login_certificate(self):
        self.clock.advance(20 * 365 * 86400)
        await self.assertBad(self.token(), "CERTIFICATE_NOT_VALID_TIME")

    async def test_audience(self):
        for audience in ("epa.example.org", f"https://{AUDIENCE}"):
            self.assertTrue((await self.check(self.token(audience=audience))).is_insurant)
        await self.assertBad(self.token(audience=f"{AUDIENCE}.example"), "another system")

    async def test_only_the_login_may_sign(self):
        for other in (egk(ERIKA), institution(PRACTICE), component(Role.EPA_AUTHZ)):
            token = sign_assertion(self.unsigned(), other)
            await self.assertBad(token, "not from this", ForeignAssertion)
        await self.assertBad(self.token(issuer="urn:x"), "not from this", ForeignAssertion)

    async def test_an_authorization_is_no_login_even_under_the_same_key(self):
        token = self.built(self.login, statements=[SAML("AuthzDecisionStatement")])
        await self.assertBad(token, "no proof of identity")

    async def test_signed_but_malformed(self):
        for old, new, cause in (
            ("cm:bearer", "cm:holder-of-key", "bearer"),
            ("</saml2:Conditions>", "<saml2:OneTimeUse/></saml2:Conditions>", "conditions"),
            ("+00:00", "", "zone"),
            ("76.4.8", "76.4.188", "one KVNR"),
            ("subject-id", "other-id", "either"),
            ('Version="2.0"', 'Version="1.1"', "SAML 2.0"),
        ):
            token = sign_assertion(self.unsigned().replace(old, new), self.login)
            await self.assertBad(token, cause)


class SignatureTests(CheckerCase):
    async def test_one_signed_assertion_is_needed(self):
        for token in (None, "", self.token() + self.token(kvnr=MAX)):
            await self.assertBad(token, "exactly one assertion")
        await self.assertBad(re.sub("<ds:Signature [^>]*/>", "", self.unsigned()), "one Signature")

    async def test_changed_content(self):
        await self.assertBad(self.token().replace(ERIKA, MAX), "InvalidDigest")

    async def test_a_comment_does_not_cut_a_value_short(self):
        token = self.token(name="Erika Mustermann").replace("Erika ", "Erika<!-- --> ")
        self.assertEqual((await self.check(token)).name, "Erika Mustermann")

    async def test_what_is_inside_the_signature_is_not_read(self):
        inside = f"<ds:Object>{self.unsigned(kvnr=MAX)}</ds:Object></ds:Signature>"
        token = self.token().replace("</ds:Signature>", inside)
        self.assertEqual((await self.check(token)).actor_id, ERIKA)

    async def test_a_signature_over_another_element(self):
        unsigned = self.unsigned().replace("<saml2:Subject>", '<saml2:Subject ID="part">')
        await self.assertBad(sign_assertion(unsigned, self.login, "#part"), "another element")

    async def test_an_id_twice(self):
        token = self.token()
        twin = '<x Id="{}"/>'.format(re.search(' ID="(.*?)"', token)[1])
        await self.assertBad(twin + token, "twice")

    async def test_other_algorithms(self):
        for options, cause in (
            ({"signature_algorithm": SignatureMethod.ECDSA_SHA224}, "InvalidInput"),
            ({"digest_algorithm": "sha224"}, "InvalidInput"),
            ({"c14n_algorithm": f"{EXCLUSIVE}WithComments"}, "exclusive"),
        ):
            await self.assertBad(sign_assertion(self.unsigned(), self.login, **options), cause)

    async def test_a_long_signed_info(self):
        token = self.token().replace("<ds:SignedInfo>", "<ds:SignedInfo>" + " " * 9000)
        await self.assertBad(token, "8192 bytes")

    def test_recorded_signatures_hold(self):
        def recorded(name):
            return envelopes.read(needs.shared("epa/data/samples", name).read_bytes(), 2000)

        body, _ = signed_body(recorded("recorded-flow/02_login_token_request.xml"))
        self.assertStarts(body.findtext(".//wst:Challenge", namespaces=NAMES), "qv8vZh1e")
        for name in ("recorded-flow/10_getkey_request.xml", "recorded-other/putkey_request.xml"):
            claims = reader.read(recorded(name).security.find(SAML["Assertion"])).claims
            self.assertRegex(claims.actor_id, r"^[A-Z]\d{9}$")


class InstitutionTests(CheckerCase):
    async def test_roles_come_from_the_certificate(self):
        claims = await self.check(institution_token(PRACTICE, self.now, Role.KOSTENTRAEGER))
        self.assertEqual(
            (claims.kind, claims.actor_id, claims.name, claims.roles),
            (Kind.INSTITUTION, PRACTICE, "Praxis Dr. Müller", {Role.KOSTENTRAEGER}),
        )

    async def test_the_telematik_id_must_be_the_cards(self):
        unsigned = assertion(self.now, telematik_id=PRACTICE)
        await self.assertBad(sign_assertion(unsigned, institution("1-2.58.2")), "differ")

    async def test_a_certificate_of_the_wrong_type(self):
        unsigned = assertion(self.now, telematik_id=PRACTICE)
        for other in (Identity.load(identities.card(pki(), PRACTICE)), self.login):
            await self.assertBad(sign_assertion(unsigned, other), "certificate is refused")

    async def test_conditions(self):
        for fields, cause in (
            ({"lifetime": 0}, "expired"),
            ({"lifetime": 25 * 3600}, "24 hours"),
            ({"audience": "other.telematik"}, "another system"),
            ({"issuer": "urn:x"}, "ePA module"),
        ):
            await self.assertBad(institution_token(PRACTICE, self.now, **fields), cause)

    async def test_it_is_foreign_where_insurants_call(self):
        with self.assertRaises(ForeignAssertion):
            await self.checker.check_insurant(message(institution_token(PRACTICE, self.now)))


class XmlsecTests(CheckerCase):
    def xmlsec(self, document, *arguments):
        file = self.folder / "assertion.xml"
        file.write_text(document, "utf-8")
        ids = ["--id-attr:ID", f"{NAMES['saml2']}:Assertion"]
        command = [needs.program("xmlsec1"), *arguments, *ids, file]
        return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=30)

    def test_it_verifies_ours(self):
        """With ECDSA only, since xmlsec1 knows RSA-PSS only from version 1.3."""
        token, trust = self.built(self.login), ("--verify", "--trusted-pem", pki().ca_bundle)
        result = self.xmlsec(envelope("<a/>", token).decode(), *trust)
        self.assertEqual(result.returncode, 0, result.stderr)
        self.assertEqual(self.xmlsec(token.replace(ERIKA, MAX), *trust).returncode, 1)

    async def test_we_verify_its(self):
        unsigned = self.unsigned().replace(" ID=", ' xmlns:xsd="urn:unused" ID=')
        reference = re.search(' ID="(.*?)"', unsigned)[1]
        prefixes = f'<InclusiveNamespaces xmlns="{EXCLUSIVE}" PrefixList="xsd"/>'
        template = f"""<ds:Signature {xmlns("ds")}><ds:SignedInfo>
            <ds:CanonicalizationMethod Algorithm="{EXCLUSIVE}">{prefixes}
            </ds:CanonicalizationMethod>
            <ds:SignatureMethod Algorithm="{SignatureMethod.ECDSA_SHA256.value}"/>
            <ds:Reference URI="#{reference}"><ds:Transforms>
              <ds:Transform Algorithm="{NAMES["ds"]}enveloped-signature"/>
              <ds:Transform Algorithm="{EXCLUSIVE}">{prefixes}</ds:Transform>
            </ds:Transforms>
            <ds:DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/>
            <ds:DigestValue/></ds:Reference></ds:SignedInfo><ds:SignatureValue/>
            <ds:KeyInfo><ds:KeyName>login</ds:KeyName><ds:X509Data/></ds:KeyInfo></ds:Signature>
            """
        files = identities.signer(pki(), Role.EPA_AUTHN)
        document = re.sub("<ds:Signature [^>]*/>", template, unsigned)
        result = self.xmlsec(document, "--sign", "--privkey-pem:login", f"{files.key},{files.cert}")
        self.assertEqual(result.returncode, 0, result.stderr)
        self.assertEqual((await self.check(result.stdout.partition("?>")[2])).actor_id, ERIKA)
