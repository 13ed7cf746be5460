"""Requests that the directory proxy refuses, and answers that it does not pass on."""

from kimfd.settings import SettingError
from kimfd.ti.directory.client import Directory
from kimfd.ti.directory.query import Entry, Result
from tests.support.directory import DirectoryCase
from tests.support.dsml import (
    ANYTHING,
    Proxy,
    element,
    group,
    match,
    official_folder,
    request,
    substrings,
    value,
)
from tests.support.hosts import scratch


def typed(kind, text):
    return element("equalityMatch", element("value", text, **{"xsi:type": kind}), name="cn")


def control(critical):
    return element("control", value(b"x", "controlValue"), type="1.2.3", criticality=critical)


INVALID = [
    b"",
    request()[:-5],
    b'<!DOCTYPE x [<!ENTITY name "Schmidt">]>' + request(),
    request(root="delRequest"),
    request(""),
    request(ANYTHING * 2),
    request(group("not")),
    request(match("sn=Schmidt)(usage", "x")),
    request(match("sn:dn", "Schmidt")),
    request(element("equalityMatch", name="sn")),
    request(element("equalityMatch", element("value", ANYTHING), name="sn")),
    request(substrings("sn", ("final", "t"), ("initial", "Schmidt"))),
    request(typed("xsd:base64Binary", "Schmidt")),
    request("<not>" * 50 + ANYTHING + "</not>" * 50),
    request(scope="Schmidt"),
    request(dn=None),
    request(sizeLimit=-1),
    request(timeLimit=2**31),
    request(typesOnly="yes"),
    request().replace(b"</s:Body>", b"<w:SearchRequest/></s:Body>"),
]


class InputTests(DirectoryCase):
    def setUp(self):
        super().setUp()
        self.proxy = Proxy(self, self.vzd.settings)

    async def assertOutcome(self, outcome, *tests, **options):
        for test in tests:
            reply = await self.proxy.search(test, **options)
            self.assertEqual((reply.outcome, reply.entries), (outcome, {}), test)

    async def assertSchema(self, proxy):
        for body in INVALID:
            reply = await proxy.post(body)
            self.assertEqual(reply.status, 400, body)
            self.assertIn(b"soap:Sender", reply.body)
            self.assertNotIn(b"Schmidt", reply.body)
        self.assertEqual(self.logged("Schmidt"), [])  # A_14468
        for body in [
            request(match("cn", b"Praxis"), root="searchRequest", controls=control("false")),
            request(typed("DsmlValue", "Praxis"), sizeLimit="0" * 5000 + "1"),
            request(typed("xsd:string", "Praxis"), derefAliases="derefAlways"),
        ]:
            self.assertEqual((await proxy.post(body)).names, {"Praxis"}, body)

    async def test_our_schema(self):
        await self.assertSchema(self.proxy)

    async def test_the_official_schema_judges_alike(self):
        await self.assertSchema(Proxy(self, self.vzd.settings, schemas=str(official_folder())))

    def test_a_folder_without_the_schema(self):
        with self.assertRaisesRegex(SettingError, "DSMLv2.xsd"):
            Proxy(self, self.vzd.settings, schemas=str(scratch(self)))

    async def test_wrong_action_and_size(self):
        self.assertEqual((await self.proxy.post(request(), "urn:other")).status, 400)
        self.assertEqual((await self.proxy.search(requestID="x" * 2**16)).status, 413)

    async def test_hidden_attributes(self):
        for name in ("usage", "TELEMATIKID;x", "mail", "0.9.2342.19200300.100.1.3", "uid", "name"):
            await self.assertOutcome(
                "unwillingToPerform",
                match(name, "x"),
                match(name, "x", "extensibleMatch"),
                substrings(name, ("initial", "1")),
                group("or", ANYTHING, group("not", element("present", name=name))),
            )
        await self.assertOutcome("unwillingToPerform", match("objectClass", "person"))

    async def test_matching(self):
        await self.assertOutcome(
            "inappropriateMatching",
            substrings("userCertificate", ("any", "1-20001")),
            match("2.5.4.36", "x", "greaterOrEqual"),
            match("userCertificate", "x", "extensibleMatch", matchingRule="octetStringMatch"),
            *(match("cn", "x", "extensibleMatch", matchingRule=r) for r in ("", "dn", "x:=)(")),
        )

    async def test_incomplete_filters_and_foreign_values(self):
        nameless = match(None, "x", "extensibleMatch")
        latin = substrings("sn", ("initial", "Mü".encode("latin-1")))
        await self.assertOutcome(
            "malformedRequest", substrings("cn"), nameless, latin, typed("xsd:int", "1")
        )
        await self.assertOutcome("unresolvableURI", typed("xsd:anyURI", "urn:example:value"))

    async def test_limits(self):
        nameless = match(None, "x", "extensibleMatch", matchingRule="caseIgnoreMatch")
        await self.assertOutcome("success", group("and", *[match("cn", "x" * 400)] * 127))
        await self.assertOutcome(
            "adminLimitExceeded",
            "<not>" * 16 + ANYTHING + "</not>" * 16,
            group("or", *[ANYTHING] * 128),
            group("or", *[nameless] * 7),
            match("cn", "x" * 1025),
        )

    async def test_a_critical_control(self):
        await self.assertOutcome("unavailableCriticalExtension", ANYTHING, controls=control("1"))

    async def test_what_a_directory_says_unasked_stays_inside(self):
        said = {"CN": (b"a",), "cn;lang-de": (b"\xff",), "usage": (b"ePA",), "kimData": (b"x",)}
        results = [
            Result((), 10, "referral"),
            Result((Entry("uid=1-9,dc=data,dc=vzd", said),), 3, ""),
        ]

        async def search(*_):
            return results.pop()

        self.patch(Directory, "search", search)
        reply = await self.proxy.search()
        self.assertEqual(reply.outcome, "timeLimitExceeded")
        self.assertEqual(reply.entries, {"uid=unnamed-1,dc=data,dc=vzd": {"cn": ["a", b"\xff"]}})
        await self.assertOutcome("other", ANYTHING)
