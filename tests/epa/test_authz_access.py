"""Every operation, by every kind of caller, on a record in every state."""

from kimfd.epa.authz import records
from kimfd.epa.authz.records import State
from kimfd.pki.oids import Role
from tests.conformance.marks import shows
from tests.support.authz import (
    APP,
    APP_MANAGEMENT,
    OWNER,
    PHARMACY,
    PRACTICE,
    STRANGER,
    TI,
    TI_MANAGEMENT,
    AuthzCase,
    device,
    key,
    kvnr_parameter,
    outcome,
    parameter,
    record,
)
from tests.support.epa_client import content, log_in

PAYER, NEWCOMER = "8-20000003", "1-20000004"

OK, KEY, DENIED = "OK", "KEY_ERROR", "ACCESS_DENIED"
TECHNICAL, ROLE = "TECHNICAL_ERROR", "AUTHORIZATION_ERROR"

HERE = record(), device()
CALLS = {
    "TI get": (TI, "GetAuthorizationKey", record()),
    "TI exists": (TI_MANAGEMENT, "CheckRecordExists", kvnr_parameter()),
    "TI list": (TI_MANAGEMENT, "GetAuthorizationList"),
    "TI put": (TI_MANAGEMENT, "PutAuthorizationKey", key(PRACTICE), record()),
    "get": (APP, "GetAuthorizationKey", *HERE),
    "list": (APP_MANAGEMENT, "GetAuthorizationList", *HERE),
    "log": (APP_MANAGEMENT, "GetAuditEvents", *HERE),
    "address": (
        APP_MANAGEMENT,
        "PutNotificationInfo",
        *HERE,
        parameter("NewNotificationInfo", "neu@example.org"),
    ),
    "put": (APP_MANAGEMENT, "PutAuthorizationKey", key(NEWCOMER), *HERE),
    "replace": (APP_MANAGEMENT, "ReplaceAuthorizationKey", key(PRACTICE), *HERE),
    "delete": (
        APP_MANAGEMENT,
        "DeleteAuthorizationKey",
        record(),
        parameter("ActorID", PRACTICE),
        device(),
    ),
}

# The authorized institution and the one with the wrong role have keys once the record is in use.
# fmt: off
UNKNOWN = {
    #             owner   stranger   authorized  other   wrong role
    "TI get":    (KEY,    TECHNICAL, DENIED,     DENIED, ROLE),
    "TI exists": (OK,     OK,        OK,         OK,     OK),
    "TI list":   (DENIED, DENIED,    OK,         OK,     OK),
    "TI put":    (DENIED, TECHNICAL, DENIED,     DENIED, DENIED),
    "get":       (KEY,    TECHNICAL, DENIED,     DENIED, DENIED),
    "list":      (DENIED, TECHNICAL, DENIED,     DENIED, DENIED),
    "log":       (DENIED, TECHNICAL, DENIED,     DENIED, DENIED),
    "address":   (DENIED, TECHNICAL, DENIED,     DENIED, DENIED),
    "put":       (DENIED, TECHNICAL, DENIED,     DENIED, DENIED),
    "replace":   (DENIED, TECHNICAL, DENIED,     DENIED, DENIED),
    "delete":    (DENIED, TECHNICAL, DENIED,     DENIED, DENIED),
}
REGISTERED = {
    "TI get":    (OK,     TECHNICAL, DENIED,     DENIED, ROLE),
    "TI exists": (OK,     OK,        OK,         OK,     OK),
    "TI list":   (DENIED, DENIED,    OK,         OK,     OK),
    "TI put":    (DENIED, TECHNICAL, DENIED,     DENIED, DENIED),
    "get":       (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
    "list":      (DENIED, TECHNICAL, DENIED,     DENIED, DENIED),
    "log":       (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
    "address":   (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
    "put":       (DENIED, TECHNICAL, DENIED,     DENIED, DENIED),
    "replace":   (KEY,    TECHNICAL, DENIED,     DENIED, DENIED),
    "delete":    (KEY,    TECHNICAL, DENIED,     DENIED, DENIED),
}
IN_USE = {
    "TI get":    (OK,     TECHNICAL, OK,         DENIED, ROLE),
    "TI exists": (OK,     OK,        OK,         OK,     OK),
    "TI list":   (DENIED, DENIED,    OK,         OK,     OK),
    "TI put":    (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
    "get":       (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
    "list":      (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
    "log":       (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
    "address":   (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
    "put":       (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
    "replace":   (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
    "delete":    (OK,     TECHNICAL, DENIED,     DENIED, DENIED),
}
# fmt: on


class AccessTests(AuthzCase):
    async def check(self, state, expected):
        tokens = [
            self.token,
            await log_in(self, STRANGER),
            self.institution(PRACTICE),
            self.institution(PHARMACY, role=Role.OEFFENTLICHE_APOTHEKE),
            self.institution(PAYER, role=Role.KOSTENTRAEGER),
        ]
        found = {}
        for name, call in CALLS.items():
            found[name] = tuple([await self.attempt(token, *call) for token in tokens])
        self.assertEqual(found, expected)
        answer = await self.call(TI_MANAGEMENT, "CheckRecordExists", None, kvnr_parameter())
        self.assertEqual(content(answer)[0][0].tag.partition("}")[2], state)

    async def attempt(self, token, interface, operation, *parameters):
        before = await self.snapshot()
        result = outcome(await self.call(interface, operation, token, *parameters))
        if result != OK:
            self.assertEqual(await self.snapshot(), before, operation)
        return result

    async def test_unknown(self):
        await self.begin()
        await self.server.write(lambda tx: records.remove(tx, OWNER))
        await self.check("UNKNOWN", UNKNOWN)

    async def test_registered(self):
        await self.begin()
        await self.check("REGISTERED", REGISTERED)

    async def test_activated(self):
        await self.begin()
        await self.put(key(OWNER), key(PRACTICE), key(PAYER))
        await self.check("ACTIVATED", IN_USE)
        for secret in (OWNER, STRANGER, PRACTICE, "example.org", "Erika"):
            self.assertEqual(self.logged(secret), [])

    async def test_dismissed(self):
        await self.begin()
        await self.put(key(OWNER), key(PRACTICE), key(PAYER))
        await self.server.write(lambda tx: records.set_state(tx, OWNER, State.DISMISSED))
        await self.check("DISMISSED", IN_USE)

    @shows("A_17839")
    async def test_the_roles_of_a_17839(self):
        await self.begin()
        await self.put(key(OWNER), key(PRACTICE))
        found = {}
        for number in (30, 49, 50, 51, 52, 53, 54, 55, 56, 57, 58, 59, 273):
            token = self.institution(role=f"1.2.276.0.76.4.{number}")
            found.setdefault(outcome(await self.fetch_as(token)), []).append(number)
        self.assertEqual(found, {OK: [50, 51, 52, 53, 54, 55, 56, 57], ROLE: [30, 49, 58, 59, 273]})

    async def test_a_key_makes_no_representative(self):
        await self.begin()
        await self.put(key(OWNER), key(STRANGER))
        token = await log_in(self, STRANGER)
        self.assertEqual(outcome(await self.fetch_as(token)), TECHNICAL)
        answer = await self.call(TI_MANAGEMENT, "GetAuthorizationList", token, record())
        self.assertEqual(outcome(answer), TECHNICAL)

    async def test_an_institution_is_never_the_owner(self):
        await self.begin()
        await self.put(key(OWNER))
        token = self.institution(OWNER)
        self.assertEqual(outcome(await self.fetch_as(token)), DENIED)
        answer = await self.call(TI_MANAGEMENT, "GetAuthorizationList", token)
        self.assertEqual(len(content(answer)), 0)
