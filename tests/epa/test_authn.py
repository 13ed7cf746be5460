import functools
import re

from lxml import etree
from twisted.internet.defer import Deferred, gatherResults

from kimfd.epa import audit
from kimfd.epa.authn import Authentication
from kimfd.epa.saml import AssertionChecker
from kimfd.pki.identity import Identity
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CH_AUT, C_CH_AUT_ALT
from kimfd.sandbox import identities
from kimfd.sandbox.pki import SandboxPKI
from tests.support import epa_client as client
from tests.support.epa_client import NAMES, egk, envelope, fault, headers, sign_body, token_in
from tests.support.epa_system import ERIKA, MAX, SystemCase, call
from tests.support.hosts import pki

INVALID = (400, "wst:InvalidRequest")
BAD_CARD = (400, "wst:InvalidSecurityToken")
NO_RENEWAL = (400, "wst:UnableToRenew")
TABLES = ("epa_spent_challenges", "epa_renewable_tokens", "epa_audit")


def card(name, profile, key, *units):
    key_type = identities.KEY_TYPES[key]
    return Identity.load(pki().identity(name, profile, key_type, common_name=name, units=units))


def value(token, path):
    return etree.fromstring(token).xpath(f"string({path})", namespaces=NAMES)


def attribute(token, name):
    return value(token, f".//saml2:Attribute[contains(@Name, '{name}')]")


class AuthnCase(SystemCase):
    async def setUp(self):
        super().setUp()
        self.start(self.system)
        await self.add_record(ERIKA)

    def start(self, system):
        signer = client.component(Role.EPA_AUTHN)
        self.authn = Authentication(system, signer, AssertionChecker(system, [signer.certificate]))
        self.post = functools.partial(call, self.authn.interfaces["I_Authentication_Insurant"])
        self.login = client.Login(self.post)

    async def stored(self):
        return [await self.query(f"SELECT * FROM {table}") for table in TABLES]

    async def assertRefused(self, calling, expected):
        before = await self.stored()
        self.assertEqual(fault(await calling), expected)
        self.assertEqual(await self.stored(), before)
        self.assertEqual(self.logged(ERIKA), [])

    async def unsigned_answer(self):
        return envelope(client.challenge_response(await self.login.challenge()))

    def forged(self):
        return client.sign_assertion(client.assertion(self.now, kvnr=ERIKA), egk(MAX))


class LoginTests(AuthnCase):
    def send(self, request):
        return self.post(request, headers(client.ANSWER))

    async def test_a_long_list_of_prefixes_is_not_worked_through(self):
        signed = sign_body(await self.unsigned_answer(), egk(ERIKA))
        root = etree.fromstring(signed)
        tag = f"{{{client.EXCLUSIVE}}}InclusiveNamespaces"
        etree.SubElement(root.find(".//ds:Transform", NAMES), tag, PrefixList="a " * 17)
        answer = await self.send(etree.tostring(root))
        self.assertEqual(fault(answer), INVALID)
        self.assertTrue(self.logged("more than 16 entries") or b"16 entries" in answer.body)

    async def test_the_token(self):
        token = await self.login.token(egk(ERIKA))
        certificate = egk(ERIKA).certificate
        self.assertEqual(value(token, "saml2:Issuer"), f"https://{client.AUDIENCE}/authn")
        self.assertEqual(value(token, ".//saml2:Audience"), "epa.example.org")
        self.assertEqual(value(token, ".//saml2:NameID"), certificate.subject.rfc4514_string())
        self.assertRegex(value(token, ".//saml2:AuthnContextClassRef"), ":SmartcardPKI$")
        self.assertEqual(value(token, ".//hl7:InstanceIdentifier/@extension"), ERIKA)
        self.assertEqual(attribute(token, "nameidentifier"), ERIKA)
        self.assertEqual(attribute(token, "country"), "DE")
        self.assertEqual(attribute(token, "authreference"), str(certificate.serial_number))

    async def test_an_alternative_identity_with_rsa(self):
        token = await self.login.token(card("alternative", C_CH_AUT_ALT, "rsa", ERIKA))
        self.assertRegex(value(token, ".//saml2:AuthnContextClassRef"), ":X509$")

    async def test_asking_for_challenges_stores_nothing(self):
        self.assertEqual(len({await self.login.challenge() for _ in range(20)}), 20)
        self.assertEqual(await self.stored(), [[], [], []])

    async def test_a_challenge_works_once_even_in_parallel_and_after_a_restart(self):
        challenge = await self.login.challenge()
        self.start(self.new_system())
        tries = [Deferred.fromCoroutine(self.login.answer(challenge, egk(ERIKA))) for _ in range(4)]
        statuses = sorted(answer.status for answer in await gatherResults(tries))
        self.assertEqual(statuses, [200, 400, 400, 400])
        self.start(self.new_system())
        await self.authn.sweep()
        await self.assertRefused(self.login.answer(challenge, egk(MAX)), INVALID)

    async def test_a_challenge_lasts_a_minute(self):
        first, second = await self.login.challenge(), await self.login.challenge()
        self.clock.advance(59)
        self.assertEqual((await self.login.answer(first, egk(ERIKA))).status, 200)
        self.clock.advance(1)
        await self.assertRefused(self.login.answer(second, egk(ERIKA)), INVALID)

    async def test_a_made_up_challenge(self):
        real = await self.login.challenge()
        for challenge in ("", "ä", f"9{real}", real.upper(), real[:-1]):
            await self.assertRefused(self.login.answer(challenge, egk(ERIKA)), INVALID)

    async def test_bad_certificates_leave_the_challenge_unspent(self):
        challenge = await self.login.challenge()
        untrusted = Identity.load(identities.egk(SandboxPKI(self.folder / "other-ca"), ERIKA))
        for other in (
            untrusted,
            client.institution("1-2.58.1"),
            client.component(Role.EPA_AUTHN),
            card("nobody", C_CH_AUT, "ecc"),
            card("two-in-one", C_CH_AUT, "ecc", ERIKA, MAX),
        ):
            await self.assertRefused(self.login.answer(challenge, other), BAD_CARD)
        self.assertEqual((await self.login.answer(challenge, egk(ERIKA))).status, 200)

    async def test_an_expired_card(self):
        self.clock.advance(20 * 365 * 86400)
        await self.assertRefused(
            self.send(sign_body(await self.unsigned_answer(), egk(ERIKA))), BAD_CARD
        )

    async def test_bad_signatures(self):
        unsigned = await self.unsigned_answer()
        good = sign_body(unsigned, egk(ERIKA))
        decoy = unsigned.replace(b"<soap:Header>", b'<soap:Header><decoy Id="decoy"/>')
        fresh = (await self.login.challenge()).encode()
        for request in (
            unsigned,
            sign_body(unsigned, Identity(egk(ERIKA).certificate, egk(MAX).key)),
            sign_body(decoy, egk(ERIKA), ["#decoy"]),
            sign_body(decoy, egk(ERIKA), ["#body", "#decoy"]),
            good.replace(b"<soap:Header>", b'<soap:Header><twin ID="body"/>'),
            re.sub(rb"(?<=<wst:Challenge>)[^<]*", fresh, good),
            re.sub(rb'(?<=X509v3">)[^<]*', b"AAAA", good),
            sign_body(
                unsigned, card("rsa-egk", C_CH_AUT, "rsa", ERIKA), signature_algorithm="rsa-sha256"
            ),
        ):
            await self.assertRefused(self.send(request), INVALID)
        self.assertEqual((await self.send(good)).status, 200)

    async def test_bad_xml(self):
        good = sign_body(await self.unsigned_answer(), egk(ERIKA))
        nested = b"<soap:Header>" + b"<a>" * 100 + b"</a>" * 100
        for request, expected in (
            (b'<!DOCTYPE x [<!ENTITY e "x">]>' + good, INVALID),
            (good.replace(b"<soap:Header>", nested), INVALID),
            (good.decode().encode("utf-16"), (415, "soap:Sender")),
            (good + b" " * 2**16, (413, "soap:Sender")),
        ):
            await self.assertRefused(self.send(request), expected)

    async def test_the_request_must_be_of_its_actions_type(self):
        issue = client.trust_request("Issue")
        for body, action in (
            (client.trust_request("Renew"), client.ISSUE),
            (client.trust_request("Renew"), client.RENEW),
            (issue.replace("SAMLV2.0", "SAMLV1.1"), client.ISSUE),
            (issue, client.CANCEL),
            (issue, client.ANSWER),
        ):
            await self.assertRefused(self.post(envelope(body), headers(action)), INVALID)

    async def test_a_store_that_fails_gives_no_token(self):
        token = await self.login.token(egk(ERIKA))
        await self.write(lambda tx: tx.execute("DROP TABLE epa_audit"))
        answer = await self.login.answer(await self.login.challenge(), egk(ERIKA))
        self.assertEqual(fault(answer), (500, "wst:RequestFailed"))
        self.assertEqual(fault(await self.login.audit_events(token)), (500, "INTERNAL_ERROR"))


class RenewalTests(AuthnCase):
    async def test_only_validity_and_id_are_new(self):
        old = await self.login.token(egk(ERIKA))
        self.clock.advance(299)
        new = token_in(await self.login.renew(old))
        before, after = (
            etree.canonicalize(t).split("<saml2:AuthnStatement")[1] for t in (old, new)
        )
        self.assertEqual(before, after)
        self.assertNotEqual(value(old, "@ID"), value(new, "@ID"))
        self.clock.advance(299)
        self.assertEqual((await self.login.audit_events(new)).status, 200)

    async def test_once_even_in_parallel_and_after_a_restart(self):
        token = await self.login.token(egk(ERIKA))
        self.start(self.new_system())
        tries = [Deferred.fromCoroutine(self.login.renew(token)) for _ in range(4)]
        statuses = sorted(answer.status for answer in await gatherResults(tries))
        self.assertEqual(statuses, [200, 400, 400, 400])
        self.start(self.new_system())
        await self.assertRefused(self.login.renew(token), NO_RENEWAL)

    async def test_renewal_ends_two_hours_after_the_login(self):
        token = await self.login.token(egk(ERIKA))
        for _ in range(25):  # The last one expires at 25 * 276 + 300 = 7200 seconds.
            self.clock.advance(276)
            token = token_in(await self.login.renew(token))
        await self.assertRefused(self.login.renew(token), NO_RENEWAL)

    async def test_changed_foreign_and_expired_tokens(self):
        token = await self.login.token(egk(ERIKA))
        for bad in (token.replace(ERIKA, MAX), self.forged()):
            await self.assertRefused(self.login.renew(bad), NO_RENEWAL)
            await self.assertRefused(self.login.log_out(bad), INVALID)
            await self.assertRefused(self.login.audit_events(bad), (500, "ASSERTION_INVALID"))
        self.clock.advance(300)
        await self.assertRefused(self.login.renew(token), NO_RENEWAL)
        await self.assertRefused(self.login.audit_events(token), (500, "ASSERTION_INVALID"))

    async def test_logout_ends_only_renewal(self):
        token = await self.login.token(egk(ERIKA))
        self.assertEqual((await self.login.log_out(token)).status, 200)
        await self.assertRefused(self.login.renew(token), NO_RENEWAL)
        self.assertEqual((await self.login.audit_events(token)).status, 200)
        for _ in ("unlisted", "expired"):
            answer = await self.login.log_out(token)
            self.assertEqual(client.text(answer, "wst:RequestedTokenCancelled"), "")
            self.clock.advance(300)


class AuditTests(AuthnCase):
    async def codes(self, token):
        return client.content(await self.login.audit_events(token)).xpath(".//@code")

    async def test_everyone_reads_their_own(self):
        await self.add_record(MAX)
        erika, other = await self.login.token(egk(ERIKA)), await self.login.token(egk(MAX))
        await self.login.log_out(erika)
        self.assertEqual(await self.codes(erika), ["PHR-110", "PHR-112", "PHR-120"])
        self.assertEqual(await self.codes(other), ["PHR-110", "PHR-120"])

    async def test_replays_leave_one_entry_a_minute(self):
        token = await self.login.token(egk(ERIKA))
        for _ in range(3):
            await self.login.log_out(token)
            self.assertEqual(await self.codes(token), ["PHR-110", "PHR-112", "PHR-120"])
        self.clock.advance(60)
        self.assertEqual((await self.codes(token)).count("PHR-120"), 2)

    async def test_nothing_is_kept_about_someone_without_a_record(self):
        self.assertEqual(await self.codes(await self.login.token(egk(MAX))), [])
        self.assertNotIn(MAX, repr(await self.stored()))

    async def test_no_insurant_no_log(self):
        for token in (None, client.institution_token("1-2.58.1", self.now)):
            await self.assertRefused(self.login.audit_events(token), (500, "ASSERTION_INVALID"))

    async def test_a_syntax_error(self):
        calling = self.post(envelope("<a/>"), headers(client.GET_AUDIT_EVENTS))
        await self.assertRefused(calling, (400, "SYNTAX_ERROR"))

    async def test_sweeping(self):
        await self.login.token(egk(ERIKA))
        for pause, left in (
            (299, [1, 1, 1]),
            (1, [1, 0, 1]),
            (3600, [0, 0, 1]),
            (10**8, [0, 0, 0]),
        ):
            self.clock.advance(pause)
            await self.authn.sweep()
            self.assertEqual([len(rows) for rows in await self.stored()], left)

    async def test_a_backlog_of_old_entries_goes_in_batches(self):
        self.patch(audit, "BATCH", 2)
        for _ in range(7):
            await self.login.token(egk(ERIKA))
        self.clock.advance(10**8)
        await self.write(lambda tx: audit.forget_old(tx, int(self.clock.seconds())))
        self.assertEqual(len((await self.stored())[2]), 5)
        await self.authn.sweep()
        self.assertEqual(await self.stored(), [[], [], []])
