import attrs

from kimfd.epa import audit
from kimfd.epa.audit import Code, Component, Event, Outcome
from tests.support.epa_client import NAMES, official_schema
from tests.support.epa_system import ERIKA, MAX, SETTINGS, SystemCase

FULL = Event(
    Code.KEY_DELETED,
    1_800_000_000,
    ERIKA,
    "Erika <Mustermann>",
    object_id="1-2.58.1",
    object_name="Praxis & Söhne",
    device_name="Handy",
    outcome=Outcome.FAILURE,
)


class AuditTests(SystemCase):
    async def keep(self, kvnr, *events):
        await self.write(lambda tx: [audit.record(tx, kvnr, event) for event in events])

    def of(self, kvnr, component=Component.AUTHZ):
        return self.system.database.read(lambda tx: audit.of(tx, kvnr, component))

    async def test_each_component_gets_its_part_of_one_record_oldest_first(self):
        await self.add_record(ERIKA)
        await self.add_record(MAX)
        login, earlier = Event(Code.LOGIN, 5, ERIKA), Event(Code.DEVICE_CHANGED, 7, ERIKA)
        await self.keep(ERIKA, FULL, login, earlier)
        self.assertEqual(await self.of(ERIKA), [earlier, FULL])
        self.assertEqual(await self.of(ERIKA, Component.AUTHN), [login])
        self.assertEqual(await self.of(MAX), [])

    async def test_nothing_is_kept_without_a_record(self):
        await self.keep(ERIKA, FULL)
        self.assertEqual(await self.query("SELECT * FROM epa_audit"), [])

    async def test_entries_go_after_three_years(self):
        await self.add_record(ERIKA)
        younger = attrs.evolve(FULL, time=FULL.time + 1)
        await self.keep(ERIKA, FULL, younger)
        await self.write(lambda tx: audit.forget_old(tx, FULL.time + 1096 * 86400))
        self.assertEqual(await self.of(ERIKA), [younger])

    async def test_forgetting_one_record(self):
        for kvnr in (ERIKA, MAX):
            await self.add_record(kvnr)
            await self.keep(kvnr, FULL)
        await self.write(lambda tx: audit.forget(tx, ERIKA))
        self.assertEqual((await self.of(ERIKA), await self.of(MAX)), ([], [FULL]))

    def test_every_code_renders_as_the_official_schema_wants(self):
        schema = official_schema("AuthenticationService.xsd")
        for message in audit.render([FULL, *(Event(code, 0, ERIKA) for code in Code)], SETTINGS):
            self.assertTrue(schema.validate(message), schema.error_log)

    def test_what_goes_where(self):
        [message] = audit.render([FULL], SETTINGS)
        expected = {
            "@code": "PHR-420",
            "@displayName": "Löschen der Berechtigung aus der privaten Umgebung",
            "@EventDateTime": "2027-01-15T08:00:00.000Z",
            "@EventOutcomeIndicator": "4",
            "@UserID": ERIKA,
            "@UserName": "Erika <Mustermann>",
            "@NetworkAccessPointID": "Handy",
            "@AuditSourceID": "1.2.276.0.76.3.1.91",
            "@AuditEnterpriseSiteID": "Testkasse",
            "@ParticipantObjectID": "1-2.58.1",
            "phrext:ParticipantObjectName": "Praxis & Söhne",
        }
        found = {path: message.xpath(f"string(.//{path})", namespaces=NAMES) for path in expected}
        self.assertEqual(found, expected)
