"""The transitional rules, through the gateway and on the connectors' port."""

import email
import email.policy

from tests.conformance.marks import shows
from tests.support import authz
from tests.support.authz import (
    APP,
    APP_MANAGEMENT,
    OWNER,
    PRACTICE,
    STRANGER,
    TI,
    TI_MANAGEMENT,
    device,
    key,
    outcome,
    parameter,
    record,
)
from tests.support.epa_client import Login, content, egk, envelope, headers
from tests.support.gateway import GatewayCase
from tests.support.hosts import eventually

HERE = record(), device()
NEW_CARD = "neuen Karte"


class RuleTests(GatewayCase):
    async def from_app(self, card, interface, operation, *parameters):
        app = await self.app()
        await app.log_in(card)
        request = envelope(authz.body(operation, *parameters), app.token)
        return await app.post(
            f"/authz/{interface}", request, headers(authz.action(interface, operation))
        )

    async def by_owner(self, operation, *parameters):
        return await self.from_app(egk(OWNER), APP_MANAGEMENT, operation, *parameters)

    @shows("A_18014")
    async def test_no_operation_serves_another_insured_person_even_with_a_key(self):
        await self.begin()
        for actor in OWNER, STRANGER, PRACTICE:
            self.assertEqual(
                (await self.by_owner("PutAuthorizationKey", key(actor), *HERE)).status, 200
            )
        address = parameter("NewNotificationInfo", "neu@example.org")
        actor = parameter("ActorID", PRACTICE)
        for card, expected in (egk(STRANGER), "TECHNICAL_ERROR"), (egk(OWNER), "OK"):
            for call in [
                (APP, "GetAuthorizationKey", *HERE),
                (APP_MANAGEMENT, "GetAuthorizationList", *HERE),
                (APP_MANAGEMENT, "GetAuditEvents", *HERE),
                (APP_MANAGEMENT, "PutNotificationInfo", *HERE, address),
                (APP_MANAGEMENT, "PutAuthorizationKey", key("1-9"), *HERE),
                (APP_MANAGEMENT, "ReplaceAuthorizationKey", key(PRACTICE), *HERE),
                (APP_MANAGEMENT, "DeleteAuthorizationKey", record(), actor, device()),
            ]:
                self.assertEqual(outcome(await self.from_app(card, *call)), expected, call[1])
            token = await Login.as_connector(self).token(card)
            for interface, operation, *parameters in [
                (TI, "GetAuthorizationKey", record()),
                (TI_MANAGEMENT, "PutAuthorizationKey", key(PRACTICE), record()),
            ]:
                answer = await self.call(interface, operation, token, *parameters)
                self.assertEqual(outcome(answer), expected, operation)

    @shows("A_18039")
    async def test_a_key_with_a_representatives_address_is_not_stored(self):
        await self.begin()
        await self.by_owner("PutAuthorizationKey", key(OWNER), *HERE)
        for text, expected, listed in [
            ("v@example.org", "TECHNICAL_ERROR", 0),
            (" ", "TECHNICAL_ERROR", 0),
            ("", "OK", 1),
        ]:
            info = parameter("NotificationInfoRepresentative", text)
            answer = await self.by_owner("PutAuthorizationKey", key(PRACTICE), *HERE, info)
            keys = content(await self.by_owner("GetAuthorizationList", *HERE))
            self.assertEqual((outcome(answer), len(keys)), (expected, listed))

    @shows("A_17840")
    async def test_the_owner_gets_one_mail_for_each_new_card(self):
        def mails():
            files = self.outbox.glob("*.eml")
            read = (
                email.message_from_bytes(f.read_bytes(), policy=email.policy.default) for f in files
            )
            return [(mail["To"], NEW_CARD in mail["Subject"]) for mail in read]

        await self.begin()
        for generation in 1, 1, 2, 1:
            answer = await self.from_app(egk(OWNER, generation), APP, "GetAuthorizationKey", *HERE)
            self.assertEqual(outcome(answer), "OK")
        for generation in 2, 3, 3:
            token = await Login.as_connector(self).token(egk(OWNER, generation))
            self.assertEqual(outcome(await self.fetch_as(token)), "OK")
        # The mail for a new device is the last in the queue.
        self.clock.advance(1)
        await self.from_app(egk(OWNER), APP, "GetAuthorizationKey", record(), device(b""))
        await eventually(lambda: ("erika@example.org", False) in mails() and len(mails()) >= 4)
        self.assertEqual(mails().count(("erika@example.org", True)), 3)
