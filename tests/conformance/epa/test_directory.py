"""I_Proxy_Directory_Query, between an app and a directory that speaks LDAPS."""

import attrs
from twisted.internet.threads import deferToThread

from kimfd.pki.identity import Identity
from kimfd.pki.issuer import KeyType
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_FD_TLS_S, C_ZD_TLS_S
from kimfd.sandbox.directory.samples import SAMPLES, add_sample_entries
from kimfd.sandbox.directory.service import directory_records
from tests.conformance.marks import shows
from tests.support import dsml, names
from tests.support.authz import OWNER
from tests.support.directory import directory, usual_identities
from tests.support.dsml import match
from tests.support.epa_client import headers
from tests.support.gateway import AUTHORIZED, SEARCH, SEARCH_PATH, GatewayCase
from tests.support.hosts import pki
from tests.support.sandboxes import kimfd
from tests.support.trust import TrustWorld

FOR_APPS = {
    *("Praxis Schmidt", "Möwen-Apotheke", "Klinikum Mitte"),
    *("Gesundheitsnetz Nord", "Musterkasse"),
}


class DirectoryTests(GatewayCase):
    async def begin(self, served=None, verifier="ca-file", **sections):
        self.vzd = directory(self, served)
        add_sample_entries(self.vzd.entries)
        section = {"ldap": self.vzd.settings["ldap"], "verifier": verifier}
        await super().begin(directory=section, **sections)

    async def search(self, *arguments, **options):
        app = await self.app(AUTHORIZED)
        answer = await app.post(SEARCH_PATH, dsml.request(*arguments, **options), headers(SEARCH))
        return dsml.Reply(answer.status, answer.body)

    @shows("A_14361", "A_14419")
    async def test_results_and_errors_follow_the_wsdl(self):
        schema = dsml.official_schema()
        await self.begin()
        found = await self.search(match("sn", "Schmidt"), ["gn", "postalCode"], requestID="7")
        self.assertEqual(
            [*found.entries.values()], [{"givenName": ["Anna"], "postalCode": ["10117"]}]
        )
        await self.vzd.down()
        failed = await self.search(requestID="7")
        for reply, kind in (found, "searchResponse"), (failed, "errorResponse"):
            schema.assertValid(reply.content)
            self.assertEqual((reply.content[0].tag, reply.content[0].get("requestID")), (kind, "7"))

    @shows("A_14470", "A_14421")
    async def test_the_directory_is_found_by_dns_sd_and_asked_over_ldap(self):
        vzd, dns = directory(self), names.name_server(self)
        add_sample_entries(vzd.entries)
        dns.serve(directory_records(vzd.ports))
        await GatewayCase.begin(self, ti={"name_servers": [dns.setting]})
        self.assertEqual((await self.search()).names, FOR_APPS)
        self.assertIn("_ldap._tcp.vzd.telematik", dns.asked)
        self.assertEqual(vzd.calls, [])  # of its REST interface

    @shows("A_14514")
    async def test_a_directory_with_another_type_or_role_is_refused(self):
        for profile, role in (C_FD_TLS_S, Role.DIRECTORY), (C_ZD_TLS_S, Role.SGD):
            fields = {"common_name": "vzd", "role": role, "hosts": ["127.0.0.1"]}
            files = pki().identity(f"no-directory-{role}", profile, KeyType.BRAINPOOL, **fields)
            await self.begin([Identity.load(files)])
            self.assertEqual((await self.search()).outcome, "couldNotConnect")

    @shows("A_14514")
    async def test_its_status_is_asked_again_after_ten_minutes(self):
        async def on_a_new_link():
            await self.vzd.down()
            self.vzd.up()
            return (await self.search()).outcome

        world, certificates = TrustWorld(self), [i.certificate for i in usual_identities()]
        world.know(*certificates)
        await self.begin(verifier="tsl", verifiers={"tsl": world.settings()})
        self.assertEqual((await self.search()).outcome, "success")
        world.know(*certificates, revoked=True)
        self.clock.advance(599)
        self.assertEqual(await on_a_new_link(), "success")
        self.clock.advance(2)
        self.assertEqual(await on_a_new_link(), "couldNotConnect")
        world.know(*certificates)
        world.overrides["/ocsp"] = 503
        self.clock.advance(601)
        self.assertEqual(await on_a_new_link(), "couldNotConnect")
        world.overrides.clear()
        self.clock.advance(601)
        self.assertEqual(await on_a_new_link(), "success")

    @shows("A_17748")
    async def test_only_institutions_for_the_epa_and_only_their_public_attributes(self):
        await self.begin()
        address = "s@a.kim.telematik"
        mail = {"a": {"mail": [address], "komLeData": [{"mail": address, "version": "1.5"}]}}
        practice = attrs.evolve(SAMPLES[4], telematik_id="1-SAMPLE-77", name="Mit KIM")
        self.vzd.entries.add([attrs.evolve(practice, fachdaten=mail)])
        for select in [], ["cn", "usage", "mail", "komLeData", "telematikID"]:
            reply = await self.search(select=select)
            self.assertEqual(reply.names, {*FOR_APPS, "Mit KIM"})
            for hidden in b"usage", b"KOM-LE", b"kim.telematik", b"SAMPLE-":
                self.assertNotIn(hidden, reply.body)
        for test in match("entryType", "1"), match("cn", "Praxis am Hafen"):
            self.assertEqual((await self.search(test)).entries, {})
        for test in match("usage", "KOM-LE"), match("telematikID", "1-SAMPLE-05"):
            self.assertEqual((await self.search(test)).outcome, "unwillingToPerform")

    @shows("A_14468")
    async def test_the_log_has_neither_who_searched_nor_for_whom(self):
        await self.begin()
        for is_up in True, False:
            await self.search(match("sn", "Schmidt"))
            await self.search(match("Schmidt", "Schmidt"))
            await self.search(dn="uid=Schmidt,dc=data,dc=vzd")
            await self.search(match("sn", "Schmidt"), scope="Schmidt")
            if is_up:
                await self.vzd.down()
        self.assertTrue(self.logged("A directory search failed"))
        as_in_a_filter = "".join(f"\\{byte:02x}" for byte in b"Schmidt")
        for personal in "Schmidt", as_in_a_filter, "Anna", "Musterweg", "Erika", OWNER:
            self.assertEqual(self.logged(personal), [])

    @shows("A_14467")
    async def test_the_operator_sets_each_sessions_rate_from_1_to_15(self):
        await self.begin(gateway={"searches_per_minute": 2})
        for app in await self.app(AUTHORIZED), await self.app(AUTHORIZED):
            self.assertEqual([(await app.search()).status for _ in range(3)], [200, 200, 429])
        file, text = self.server.file, self.server.file.read_text()
        for rate, is_refused in (0, True), (15, False), (16, True):
            file.write_text(text.replace("per_minute = 2", f"per_minute = {rate}"))
            result = await deferToThread(kimfd, "check-config", file)
            self.assertEqual(result.returncode != 0, is_refused, result.stderr)
            self.assertEqual("from 1 to 15" in result.stderr, is_refused)
