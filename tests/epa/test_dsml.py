"""Searches through the directory proxy, in the sandbox's directory and in Debian's slapd."""

import base64

import attrs

from kimfd.sandbox.directory.entries import Entries
from kimfd.sandbox.directory.samples import SAMPLES, add_sample_entries
from kimfd.ti.directory.query import BASE
from tests.support.directory import directory
from tests.support.dsml import (
    ANYTHING,
    EXAMPLE_BASE,
    WSDL,
    Proxy,
    element,
    group,
    match,
    official_schema,
    substrings,
)
from tests.support.hosts import HostCase, scratch
from tests.support.slapd import Slapd, ldif

PRACTICE, PHARMACY, CLINIC = "Praxis Schmidt", "Möwen-Apotheke", "Klinikum Mitte"
NETWORK, PAYER, ODD = "Gesundheitsnetz Nord", "Musterkasse", "A*B (C) >= \\2a <&>"
ALL = {PRACTICE, PHARMACY, CLINIC, NETWORK, PAYER, ODD}

ORTHOPAEDIST = group("and", match("subject", "Orthopäde"), match("sn", "Schmidt"))


class Searches:
    async def setUp(self):
        HostCase.setUp(self)
        self.entries = self.make_entries()
        add_sample_entries(self.entries)
        details = {"description": ["bell \a"]}
        self.entries.add([attrs.evolve(SAMPLES[4], telematik_id="1-77", name=ODD, details=details)])
        self.certificate = base64.b64decode(self.entries.get("1-SAMPLE-05").certificate)
        self.proxy = Proxy(self, await self.serve())

    async def assertFinds(self, *cases):
        for test, names in cases:
            reply = await self.proxy.search(test, ["cn"])
            self.assertEqual((reply.outcome, reply.names), ("success", names), test)

    async def test_the_example_of_the_specification(self):
        wanted = ["title", "gn", "sn", "street", "postalCode", "userCertificate"]
        reply = await self.proxy.search(ORTHOPAEDIST, wanted, root="searchRequest", dn=EXAMPLE_BASE)
        self.assertEqual(reply.content.tag, f"{{{WSDL}}}searchResponse")
        [(dn, entry)] = reply.entries.items()
        self.assertRegex(dn, f"^uid=[^,]+,{EXAMPLE_BASE}$")
        self.assertEqual(
            entry,
            {
                "title": ["Dr."],
                "givenName": ["Anna"],
                "sn": ["Schmidt"],
                "street": ["Musterweg 1"],
                "postalCode": ["10117"],
                "userCertificate": [self.certificate],
            },
        )

    async def test_replies_are_valid_for_the_wsdl(self):
        schema = official_schema()
        for outcome, options in {
            "success": {"typesOnly": "1"},
            "sizeLimitExceeded": {"sizeLimit": 5},
            "noSuchObject": {"dn": ""},
            "malformedRequest": {"test": substrings("sn")},
        }.items():
            reply = await self.proxy.search(requestID="<7>", **options)
            schema.assertValid(reply.content)
            self.assertEqual((reply.outcome, reply.content[0].get("requestID")), (outcome, "<7>"))

    async def test_every_kind_of_filter(self):
        exact = {"kind": "extensibleMatch", "matchingRule": "2.5.13.5"}
        await self.assertFinds(
            (ANYTHING, ALL),
            (group("and"), ALL),
            (group("or"), set()),
            (group("not", group("or")), ALL),
            (group("or", match("entryType", "4"), match("entryType", "5")), {NETWORK, PAYER}),
            (group("not", match("entryType", "3")), {NETWORK, PAYER}),
            (element("present", name="title"), {PRACTICE}),
            (match("cn", PAYER, "approxMatch"), {PAYER}),
            (substrings("cn", ("initial", "m")), {PHARMACY, PAYER}),
            (substrings("cn", ("any", "öw"), ("any", ""), ("final", "theke")), {PHARMACY}),
            (substrings("title", ("any", "")), {PRACTICE}),
            (match("l", "kiel", "extensibleMatch"), {PHARMACY, NETWORK}),
            (match("l", "kiel", **exact), set()),
            (match(None, "Kiel", dnAttributes="true", **exact), {PHARMACY, NETWORK}),
            ("<not>" * 14 + group("and", match("cn", PAYER)) + "</not>" * 14, {PAYER}),
        )

    async def test_every_spelling_of_a_name(self):
        for name in ("givenName", "GN", "2.5.4.42", "gn;lang-de"):
            reply = await self.proxy.search(match(name, "Anna"), [name, name])
            self.assertEqual(list(reply.entries.values()), [{"givenName": ["Anna"]}], name)

    async def test_values_are_escaped(self):
        await self.assertFinds(
            (match("cn", ODD), {ODD}),
            (substrings("cn", ("any", "*")), {ODD}),
            (match("cn", "*"), set()),
            (match("cn", ""), set()),
            (match("cn", "x))(|(cn=*"), set()),
        )

    async def test_binary_values(self):
        await self.assertFinds(
            (match("cn", PHARMACY.encode()), {PHARMACY}),
            (match("cn", bytes(range(256))), set()),
        )
        reply = await self.proxy.search(match("cn", ODD), ["description"])
        self.assertEqual(list(reply.entries.values()), [{"description": [b"bell \a"]}])

    async def test_selection(self):
        for select, options, expected in [
            (["1.1"], {}, {}),
            (["usage", "telematikID", "mail", "uid", "objectClass"], {}, {}),
            (["title", "o"], {"typesOnly": "true"}, {"title": []}),
        ]:
            reply = await self.proxy.search(ORTHOPAEDIST, select, **options)
            self.assertEqual(list(reply.entries.values()), [expected])
        reply = await self.proxy.search()
        self.assertEqual(reply.names, ALL)
        self.assertNotRegex(reply.body.decode(), '(?i)SAMPLE-|"usage"|telematikID|KOM-LE')

    async def test_scopes(self):
        [dn] = (await self.proxy.search(match("cn", ODD))).entries
        for base, scope, test, names in [
            (BASE, "baseObject", ANYTHING, set()),
            (" DC=Data, dc = vzd", "singleLevel", ANYTHING, ALL),
            (dn, "baseObject", ANYTHING, {ODD}),
            (dn.upper(), "baseObject", match("cn", PAYER), set()),
            (dn, "singleLevel", ANYTHING, set()),
            (dn.replace(BASE, EXAMPLE_BASE), "wholeSubtree", ANYTHING, {ODD}),
        ]:
            reply = await self.proxy.search(test, dn=base, scope=scope)
            self.assertEqual((reply.outcome, reply.names), ("success", names), (base, scope))

    async def test_a_hidden_base_is_a_missing_one(self):
        missing = await self.proxy.search(dn=f"uid=nobody,{BASE}")
        self.assertEqual(missing.outcome, "noSuchObject")
        uids = ["1-SAMPLE-01", "1-SAMPLE-05", "1-77", SAMPLES[0].uid, SAMPLES[5].uid, "*"]
        for dn in [*(f"uid={uid},{BASE}" for uid in uids), f"telematikID=1-77,{BASE}", "dc=vzd"]:
            self.assertEqual(await self.proxy.search(dn=dn), missing, dn)

    async def test_hidden_entries_do_not_count_towards_the_size_limit(self):
        for limit, outcome in [(len(ALL), "success"), (2, "sizeLimitExceeded")]:
            reply = await self.proxy.search(sizeLimit=limit, timeLimit=2**31 - 1)
            self.assertEqual((reply.outcome, len(reply.entries)), (outcome, limit))

    async def test_a_dropped_link_is_reopened(self):
        await self.assertFinds((ORTHOPAEDIST, {PRACTICE}))
        await self.down()
        await self.up()
        await self.assertFinds((ORTHOPAEDIST, {PRACTICE}))
        await self.down()
        self.assertEqual((await self.proxy.search(ORTHOPAEDIST)).outcome, "couldNotConnect")
        await self.up()
        await self.assertFinds((ORTHOPAEDIST, {PRACTICE}))
        self.assertTrue(self.logged("A directory search failed"))
        self.assertEqual(self.logged("Schmidt"), [])  # A_14468


class SandboxTests(Searches, HostCase):
    def make_entries(self):
        self.vzd = directory(self)
        return self.vzd.entries

    async def serve(self):
        return self.vzd.settings

    async def up(self):
        self.vzd.up()

    async def down(self):
        await self.vzd.down()

    async def test_ordering(self):
        await self.assertFinds(
            (match("entryType", "4", "greaterOrEqual"), {NETWORK, PAYER}),
            (match("entryType", "4", "lessOrEqual"), ALL - {PAYER}),
        )

    async def test_a_whole_certificate(self):
        await self.assertFinds((match("userCertificate;binary", self.certificate), {PRACTICE}))

    async def test_at_most_100_entries(self):
        self.entries.add([attrs.evolve(SAMPLES[4], telematik_id=f"1-N{n}") for n in range(100)])
        reply = await self.proxy.search(sizeLimit=500)
        self.assertEqual((reply.outcome, len(reply.entries)), ("sizeLimitExceeded", 100))

    def test_the_samples_cover_every_type_and_are_added_once(self):
        kinds = {(entry.entry_type, "ePA" in entry.usage) for entry in self.entries}
        self.assertEqual(kinds, {(n, epa) for n in range(1, 7) for epa in (True, False)})
        before = list(self.entries)
        add_sample_entries(self.entries)
        self.assertEqual(list(self.entries), before)


class SlapdTests(Searches, HostCase):
    def make_entries(self):
        return Entries(scratch(self) / "entries.json")

    async def serve(self):
        self.entries.get("1-77").details["uid"] = ["odd"]  # All others have their Telematik-ID.
        self.slapd = await Slapd(self, ldif(self.entries)).start()
        return self.slapd.settings

    async def up(self):
        await self.slapd.start()

    async def down(self):
        self.slapd.stop()

    async def test_a_dn_with_the_telematik_id_is_replaced(self):
        self.assertEqual(
            list((await self.proxy.search(ORTHOPAEDIST)).entries), [f"uid=unnamed-1,{BASE}"]
        )
        self.assertEqual(
            list((await self.proxy.search(match("cn", ODD))).entries), [f"uid=odd,{BASE}"]
        )
