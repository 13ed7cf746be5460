"""What all operations share: assertion, device, card, audit entry and our own certificate."""

import base64
import email
import email.policy

from kimfd.epa.authz import cards
from kimfd.pki.errors import Code, Refused
from kimfd.pki.oids import Role
from tests.support import epa_client
from tests.support.authz import (
    APP,
    APP_MANAGEMENT,
    NAMES,
    OWNER,
    PRACTICE,
    STRANGER,
    TI,
    TI_MANAGEMENT,
    AuthzCase,
    assertion_in,
    device,
    key,
    kvnr_parameter,
    outcome,
    parameter,
    record,
)
from tests.support.epa import TI_NAME, signer
from tests.support.epa_client import content, error_text, fault, log_in
from tests.support.hosts import eventually


class RequestTests(AuthzCase):
    async def test_assertions_that_do_not_count(self):
        await self.begin()
        await self.put(key(OWNER))
        unsigned = epa_client.assertion(self.now, kvnr=OWNER, issuer=f"https://{TI_NAME}/authn")
        own_card, login = epa_client.egk(OWNER), epa_client.component(Role.EPA_AUTHN)
        invalid = "ASSERTION_INVALID"
        for token, from_app in [
            (None, invalid),
            ((await log_in(self, STRANGER)).replace(STRANGER, OWNER), invalid),
            (assertion_in(await self.fetch()).decode(), invalid),
            (epa_client.sign_assertion(unsigned, own_card), "ACCESS_DENIED"),
            (epa_client.sign_assertion(unsigned, login), invalid),  # it names no card
        ]:
            answer = await self.call(APP, "GetAuthorizationKey", token, record(), device())
            self.assertEqual(fault(answer), (500, from_app))
            self.assertEqual(fault(await self.fetch_as(token)), (500, invalid))
        self.clock.advance(5 * 60)
        self.assertEqual(outcome(await self.fetch()), invalid)

    async def test_the_home_community_is_ours_or_left_out(self):
        await self.begin()
        for community, expected in [(None, "OK"), ("", "OK"), ("urn:oid:1.2.3", "ACCESS_DENIED")]:
            self.assertEqual(
                outcome(await self.fetch(record(OWNER, community), device())), expected
            )

    async def test_a_violation_of_the_schema(self):
        await self.begin()
        self.assertEqual(fault(await self.fetch(record("x"), device())), (400, "TECHNICAL_ERROR"))
        answer = await self.call(TI, "GetAuthorizationKey", self.token, record("x"))
        self.assertEqual(fault(answer), (500, "TECHNICAL_ERROR"))
        self.assertIn("violates the schema", self.logged(error_text(answer))[0])

    async def test_an_app_must_name_record_and_device(self):
        await self.begin()
        for answer in [
            await self.fetch(record()),
            await self.manage("PutAuthorizationKey", key(OWNER), record()),
            await self.manage("GetAuthorizationList", device()),
        ]:
            self.assertEqual(outcome(answer), "SYNTAX_ERROR")

    async def test_each_side_has_only_its_own_interfaces(self):
        await self.begin()
        for listener, interfaces in [
            ("gateway", (TI, TI_MANAGEMENT)),
            ("behind_gateway", (TI, TI_MANAGEMENT)),
            ("authz", (APP, APP_MANAGEMENT)),
        ]:
            for interface in interfaces:
                answer = await self.post(listener, f"/authz/{interface}", b"", {})
                self.assertEqual(answer.status, 404)
        self.assertEqual(
            fault(await self.manage("CheckRecordExists", kvnr_parameter())),
            (400, "wsa:ActionNotSupported"),
        )


class DeviceTests(AuthzCase):
    async def test_an_unknown_device_only_starts_its_activation(self):
        await self.begin()
        answer = await self.manage("PutAuthorizationKey", key(OWNER), record(), device(b""))
        self.assertEqual(fault(answer), (500, "DEVICE_UNKNOWN"))
        given = base64.b64decode(error_text(answer))
        self.assertEqual(len(given), 32)
        self.assertEqual(error_text(await self.fetch(record(), device(given))), error_text(answer))
        mails, (_, keys, known_cards, _, activations) = await self.snapshot()
        self.assertEqual((len(mails), keys, known_cards, len(activations)), (1, [], [], 1))
        self.assertEqual(await self.entries(), [("PHR-410", 4), ("PHR-220", 4)])
        self.assertEqual(self.logged(error_text(answer)), [])

    async def test_too_many_unknown_devices(self):
        await self.begin()
        found = [outcome(await self.fetch(record(), device(b""))) for _ in range(6)]
        self.assertEqual(found, ["DEVICE_UNKNOWN"] * 5 + ["ACCESS_DENIED"])

    async def test_a_locked_device(self):
        await self.begin()
        await self.server.write(lambda tx: tx.execute("UPDATE epa_devices SET locked = 1"))
        self.assertEqual(outcome(await self.fetch()), "DEVICE_LOCKED")

    async def test_a_refused_call_is_no_use_of_device_or_card(self):
        await self.begin()
        self.clock.advance(10)
        before = await self.snapshot()
        answer = await self.manage("GetAuditEvents", record(), device())
        self.assertEqual(outcome(answer), "ACCESS_DENIED")  # A_14394
        self.assertEqual(await self.snapshot(), before)


class NotificationTests(AuthzCase):
    async def mails(self, count):
        await eventually(lambda: len(list(self.outbox.glob("*.eml"))) >= count)
        self.assertEqual(await self.server.query("SELECT COUNT(*) FROM epa_mails"), [(count,)])
        read = [file.read_bytes() for file in self.outbox.glob("*.eml")]
        return [email.message_from_bytes(each, policy=email.policy.default) for each in read]

    async def set_address(self, address):
        info = parameter("NewNotificationInfo", address)
        return outcome(await self.manage("PutNotificationInfo", record(), device(), info))

    async def test_each_card_is_reported_once(self):
        await self.begin()
        await self.fetch()
        await self.fetch()
        await self.fetch_as(await log_in(self, OWNER, generation=2))
        for mail in await self.mails(2):
            self.assertEqual((mail["To"], mail["Subject"]), ("erika@example.org", cards.SUBJECT))
            self.assertIn("lassen Sie die Karte sperren", mail.get_content())
            self.assertNotIn(OWNER, mail.get_content())

    async def test_a_new_card_cannot_divert_the_mail_about_itself(self):
        await self.begin()
        self.assertEqual(await self.set_address("neu@example.org"), "OK")
        self.assertEqual([mail["To"] for mail in await self.mails(1)], ["erika@example.org"])
        await self.fetch(record(), device(b""))
        self.assertIn("neu@example.org", [mail["To"] for mail in await self.mails(2)])

    async def test_what_is_no_address(self):
        await self.begin()
        for text in ("", "erika", "a@example.org\nBcc: b@example.org"):
            self.assertEqual(await self.set_address(text), "SYNTAX_ERROR")


class AuditTests(AuthzCase):
    async def test_the_log_tells_what_was_done(self):
        await self.begin()
        here = record(), device()
        await self.fetch()
        await self.put(key(OWNER))
        practice = key(PRACTICE, name="Dr. Müller")
        await self.call(TI_MANAGEMENT, "PutAuthorizationKey", self.token, practice, record())
        await self.fetch_as(self.institution())
        await self.fetch_as(self.token)
        await self.manage("PutAuthorizationKey", practice, *here)
        await self.manage("ReplaceAuthorizationKey", practice, *here)
        await self.manage("GetAuthorizationList", *here)
        await self.manage(
            "DeleteAuthorizationKey", here[0], parameter("ActorID", PRACTICE), here[1]
        )
        await self.manage("PutNotificationInfo", *here, parameter("NewNotificationInfo", "a@b.de"))
        await self.manage("GetAuditEvents", *here)
        fields = (
            "*/phrext:EventID/@code | */@EventOutcomeIndicator | */@UserID"
            " | */@NetworkAccessPointID"
            " | */@ParticipantObjectID | */phrext:ParticipantObjectName/text()"
        )
        log = content(await self.manage("GetAuditEvents", *here))
        handy = OWNER, "Erikas Handy"
        self.assertEqual(
            [tuple(entry.xpath(fields, namespaces=NAMES)) for entry in log],
            [
                ("0", "PHR-220", *handy),
                ("0", "PHR-410", *handy, OWNER, "Name"),
                ("0", "PHR-310", OWNER, PRACTICE, "Dr. Müller"),
                ("4", "PHR-410", *handy, PRACTICE, "Dr. Müller"),
                ("0", "PHR-430", *handy, PRACTICE, "Dr. Müller"),
                ("0", "PHR-460", *handy),
                ("0", "PHR-420", *handy, PRACTICE, "Dr. Müller"),
                ("0", "PHR-450", *handy),
                ("0", "PHR-440", *handy),
            ],
        )

    async def test_a_stranger_gets_one_plain_entry_an_hour(self):
        await self.begin()
        for pause in (0, 3599, 1):
            self.clock.advance(pause)
            self.token = await log_in(self, STRANGER)
            await self.manage("PutAuthorizationKey", key(PRACTICE), record(), device(name="Hallo"))
        self.assertEqual(
            await self.entries("code, outcome, user_id, object_id, device_name"),
            [("PHR-410", 4, STRANGER, None, None)] * 2,
        )


class SignerTests(AuthzCase):
    async def exists(self):
        return outcome(await self.call(TI_MANAGEMENT, "CheckRecordExists", None, kvnr_parameter()))

    async def after(self, seconds):
        self.clock.advance(seconds)
        await self.jobs_done()
        return await self.exists()

    async def test_a_certificate_with_another_role(self):
        await self.begin(authz={"signer": signer(Role.EPA_AUTHN)})
        self.assertEqual(fault(await self.fetch()), (500, "INTERNAL_ERROR"))
        self.assertEqual(await self.exists(), "INTERNAL_ERROR")
        self.assertIn("no role", self.logged("authz.signer is refused")[0])

    async def test_it_is_checked_daily_and_soon_again_after_a_failure(self):
        async def refuse(*arguments):
            raise Refused(Code.CERT_REVOKED, "revoked")

        await self.begin()
        revocation = self.patch(type(self.server.host.epa.system.verifier), "verify", refuse)
        self.assertEqual(await self.after(86399), "OK")
        self.assertEqual(await self.after(1), "INTERNAL_ERROR")
        revocation.restore()
        self.assertEqual(await self.after(1), "OK")
