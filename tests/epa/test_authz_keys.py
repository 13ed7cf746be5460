"""Key chains, and their expiry."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from lxml import etree

from kimfd.epa.authz import keys, operations, rules
from tests.support.authz import (
    NAMES,
    OWNER,
    PHARMACY,
    PRACTICE,
    TI_MANAGEMENT,
    AuthzCase,
    assertion_in,
    device,
    key,
    outcome,
    parameter,
    record,
)
from tests.support.epa_client import content, error_text, log_in


def keys_in(answer):
    """Each as its actor, last day, type, ciphertext and associated data."""
    assert answer.status == 200, answer
    return [
        (
            each.get("actorID"),
            each.get("validTo"),
            each.findtext("phrs:AuthorizationType", None, NAMES),
            *(part.text for part in each.find("phrs:EncryptedKeyContainer", NAMES)),
        )
        for each in content(answer).findall("phrs:AuthorizationKey", NAMES)
    ]


def permitted(answer):
    return etree.fromstring(assertion_in(answer)).findtext(".//saml2:Action", None, NAMES)


class KeyTests(AuthzCase):
    async def change(self, operation, new_key, *more):
        return outcome(await self.manage(operation, new_key, record(), device(), *more))

    async def delete(self, actor):
        parameters = record(), parameter("ActorID", actor), device()
        return outcome(await self.manage("DeleteAuthorizationKey", *parameters))

    async def test_the_owners_key_opens_everything_for_ever(self):
        await self.begin()
        answer = await self.fetch()
        self.assertEqual((keys_in(answer), permitted(answer)), ([], "ACCOUNT_AUTHORIZATION"))
        stored = OWNER, "9999-12-31", "DOCUMENT_AUTHORIZATION"
        await self.put(key(OWNER, "2020-01-01", "ACCOUNT", b"one"))
        self.assertEqual(keys_in(await self.fetch()), [(*stored, "b25l", "data")])
        await self.change("ReplaceAuthorizationKey", key(OWNER, "2020-01-01", "RECOVERY", b"two"))
        self.assertEqual(await self.delete(OWNER), "ACCESS_DENIED")
        answer = await self.fetch()
        self.assertEqual(keys_in(answer), [(*stored, "dHdv", "data")])
        self.assertEqual(permitted(answer), "DOCUMENT_AUTHORIZATION")

    async def test_an_institution_gets_its_own_key_until_that_is_deleted(self):
        await self.begin()
        await self.put(key(OWNER), key(PRACTICE, "2998-01-02+01:00", "RECOVERY", b"one"))
        answer = await self.fetch_as(self.institution())
        self.assertEqual(
            keys_in(answer), [(PRACTICE, "2998-01-02", "RECOVERY_AUTHORIZATION", "b25l", "data")]
        )
        self.assertEqual(permitted(answer), "RECOVERY_AUTHORIZATION")
        self.assertEqual([await self.delete(PRACTICE) for _ in "12"], ["OK", "KEY_ERROR"])
        self.assertEqual(outcome(await self.fetch_as(self.institution())), "ACCESS_DENIED")

    async def test_only_the_put_of_the_ti_replaces(self):
        await self.begin()
        for new_key in key(OWNER), key(PRACTICE, secret=b"one"), key(PRACTICE, secret=b"two"):
            await self.call(TI_MANAGEMENT, "PutAuthorizationKey", self.token, new_key, record())
        answer = await self.manage("PutAuthorizationKey", key(PRACTICE), record(), device())
        self.assertEqual(error_text(answer), "Fehler im Schlüsseldatensatz")
        self.assertEqual(keys_in(await self.fetch_as(self.institution()))[0][3], "dHdv")

    async def test_lists_hold_no_key_material(self):
        await self.begin()
        await self.put(key(OWNER), key(PRACTICE, "2998-01-01"), key(PHARMACY))
        self.assertEqual(
            keys_in(await self.manage("GetAuthorizationList", record(), device())),
            [
                (PRACTICE, "2998-01-01", "DOCUMENT_AUTHORIZATION", None, None),
                (PHARMACY, "2999-12-31", "DOCUMENT_AUTHORIZATION", None, None),
            ],
        )
        [info] = content(await self.call(TI_MANAGEMENT, "GetAuthorizationList", self.institution()))
        self.assertEqual((info[0].get("extension"), info[1].text), (OWNER, "2998-01-01"))
        other = await self.call(TI_MANAGEMENT, "GetAuthorizationList", self.institution("1-9"))
        self.assertEqual(len(content(other)), 0)

    async def test_there_are_no_representatives(self):
        await self.begin()
        for address, expected in [("v@example.org", "TECHNICAL_ERROR"), ("", "OK")]:
            info = parameter("NotificationInfoRepresentative", address)
            self.assertEqual(await self.change("PutAuthorizationKey", key(OWNER), info), expected)

    async def test_the_largest_key_comes_back_whole(self):
        await self.begin()
        await self.put(key(OWNER, secret=b"\xff" * 102400, data="€" * 10240))
        [(*_, ciphertext, data)] = keys_in(await self.fetch())
        self.assertEqual((ciphertext, data), ("/" * 136533 + "w==", "€" * 10240))

    async def test_values_that_the_schema_leaves_open(self):
        await self.begin()
        await self.put(key(OWNER))
        for bad in [
            key("1-" + "2" * 127),
            key(PRACTICE, "12000-01-01"),
            key(PRACTICE, "-2000-01-01"),
            key(PRACTICE).replace("cipher", "c" * 256),
        ]:
            self.assertEqual(await self.change("PutAuthorizationKey", bad), "SYNTAX_ERROR")

    async def test_keys_per_record_are_bounded(self):
        self.patch(rules, "MAX_KEYS", 3)
        await self.begin()
        await self.put(key(OWNER), *(key(f"1-{n}", "2020-01-01") for n in range(5)))
        await self.put(key(PRACTICE), key(PHARMACY))
        self.assertEqual(await self.change("PutAuthorizationKey", key("1-9")), "KEY_ERROR")
        self.assertEqual(await self.change("ReplaceAuthorizationKey", key(PRACTICE)), "OK")
        self.assertEqual(await self.server.query("SELECT COUNT(*) FROM epa_keys"), [(3,)])

    async def test_a_key_lasts_until_midnight_in_germany(self):
        self.patch(operations, "SWEEP_BATCH", 1)
        await self.begin()
        today = datetime.fromtimestamp(self.now, ZoneInfo("Europe/Berlin"))
        midnight = today.replace(hour=0, minute=0, second=0) + timedelta(days=2)
        last_day = f"{today + timedelta(days=1):%Y-%m-%d}"
        await self.put(key(OWNER), key(PRACTICE, last_day, name="Dr. Müller"), key("1-9", last_day))

        self.clock.advance(midnight.timestamp() - 1 - self.now)
        await self.jobs_done()
        self.assertEqual(outcome(await self.fetch_as(self.institution())), "OK")

        self.clock.advance(1)  # too little for another sweep
        self.token = await log_in(self, OWNER)
        self.assertEqual(outcome(await self.fetch_as(self.institution())), "ACCESS_DENIED")
        self.assertEqual(keys_in(await self.manage("GetAuthorizationList", record(), device())), [])
        self.assertEqual(await self.server.write(self.held), {})

        self.clock.advance(60)
        await self.jobs_done()
        self.assertEqual(await self.server.query("SELECT actor_id FROM epa_keys"), [(OWNER,)])
        self.assertCountEqual(
            (await self.entries("code, object_id, object_name"))[-2:],
            [("PHR-421", PRACTICE, "Dr. Müller"), ("PHR-421", "1-9", "Name")],
        )

    def held(self, tx):
        return keys.held_by(tx, PRACTICE, keys.day(self.now))
