"""Finding the directory, checking who answers, and searching it."""

from ldaptor.protocols import pureldap as ldap
from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.protocol import Factory, Protocol

from kimfd.accounts.address import Address
from kimfd.pki.identity import Identity
from kimfd.pki.issuer import KeyType
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_FD_TLS_S, C_ZD_TLS_S
from kimfd.sandbox.directory.ldap import QueryProtocol
from kimfd.sandbox.directory.service import directory_records
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.ports import free_port
from kimfd.sandbox.tcp import TCPServer
from kimfd.settings import Server
from kimfd.ti.directory import link, location, pool
from kimfd.ti.directory.errors import DirectoryRefused, DirectoryUnavailable
from kimfd.ti.directory.query import BASE, Limits, Scope, escape
from kimfd.ti.directory.settings import DirectorySettings
from tests.support import names
from tests.support.directory import (
    ALICE,
    CLINIC,
    DORA,
    PRACTICE,
    DirectoryCase,
    client,
    directory,
    usual_identities,
)
from tests.support.hosts import eventually, pki, scratch

NAMELESS = ldap.LDAPSearchResultEntry(f"uid=1,{BASE}", [])
DONE = ldap.LDAPSearchResultDone(resultCode=0)


class SearchCase(DirectoryCase):
    def watch(self, method, instead=None):
        """The LDAP connection of each call of a method of the server."""
        seen, usual = [], getattr(QueryProtocol, method)

        def watched(server, *arguments):
            seen.append(server)
            return (instead or usual)(server, *arguments)

        self.patch(QueryProtocol, method, watched)
        return seen


class SearchTests(SearchCase):
    async def test_owners_in_any_letter_case(self):
        self.vzd.entries.ensure("1-3", name="Twin", fad="c", addresses={DORA.text.title(): "1.0"})
        self.assertEqual(await self.client.owners(Address(DORA.text.upper())), {CLINIC, "1-3"})

    async def test_a_value_is_never_part_of_the_filter(self):
        for text in ("*", "d*@b.kim.telematik", "x)(mail=*"):
            self.assertEqual(await self.client.owners(Address(text)), set())
        name = r"Müller >= (Söhne) := \2a* ~="
        self.vzd.entries.ensure("1-3", name=name)
        result = await self.client.search(BASE, Scope.SUBTREE, f"(cn={escape(name)})", ["CN"])
        self.assertEqual([entry.values("CN") for entry in result.entries], [(name.encode(),)])

    async def test_a_malformed_filter(self):
        await self.refusal(DirectoryRefused, self.client.search(BASE, Scope.BASE, "(&(cn=x)", []))

    async def test_connections_are_few_and_kept(self):
        binds = self.watch("handle_LDAPBindRequest")
        calls = [Deferred.fromCoroutine(self.client.owners(DORA)) for _ in range(30)]
        self.assertEqual(await gatherResults(calls), [{CLINIC}] * 30)
        self.assertEqual(len(binds), 4)

    async def test_a_dropped_link_is_reopened(self):
        binds = self.watch("handle_LDAPBindRequest")
        await self.client.owners(DORA)
        binds[0].transport.abortConnection()
        self.assertEqual(await self.client.owners(DORA), {CLINIC})
        self.assertEqual(len(binds), 2)

    async def test_a_link_that_a_firewall_may_have_forgotten_is_not_used(self):
        binds = self.watch("handle_LDAPBindRequest")
        for pause, links in [(0, 1), (pool.MAX_IDLE - 1, 1), (pool.MAX_IDLE, 2)]:
            self.clock.advance(pause)
            await self.client.owners(DORA)
            self.assertEqual(len(binds), links)

    async def test_dead_links_cost_one_search(self):
        binds = self.watch("handle_LDAPBindRequest")
        await gatherResults([Deferred.fromCoroutine(self.client.owners(DORA)) for _ in range(4)])
        for server in binds:
            server.dataReceived = lambda _: None
        call = Deferred.fromCoroutine(self.client.owners(DORA))
        self.clock.advance(10)
        await self.refusal(DirectoryUnavailable, call)
        links = len(binds)
        call = Deferred.fromCoroutine(self.client.owners(DORA))
        await eventually(lambda: len(binds) > links)
        self.assertEqual(await call, {CLINIC})

    async def test_the_server_is_told_to_give_up_before_we_do(self):
        told = []
        self.watch("handle_LDAPSearchRequest", lambda _, r, *__: told.append(r.timeLimit) or DONE)
        for seconds in (0, 3, 10):
            await self.client.search(BASE, Scope.BASE, "(cn=x)", [], Limits(seconds=seconds))
        self.assertEqual(told, [8, 3, 8])

    async def test_a_failed_search_is_not_an_empty_one(self):
        for answers, cause in [
            ([ldap.LDAPSearchResultDone(resultCode=51)], "with busy"),
            ([ldap.LDAPSearchResultDone(resultCode=10)], "with referral"),
            ([ldap.LDAPBindResponse(resultCode=0)], "not that to a search"),
            ([ldap.LDAPAbandonRequest(id=1)], "broken"),
            ([NAMELESS, DONE], "without a Telematik-ID"),
            ([NAMELESS] * 101 + [DONE], "more entries than"),
        ]:

            def answer(_server, _request, _controls, send, answers=answers):
                for each in answers:
                    send(each)

            self.watch("handle_LDAPSearchRequest", answer)
            self.assertIn(cause, await self.refusal(DirectoryUnavailable, self.client.owners(DORA)))

    async def test_an_answer_has_a_size_limit(self):
        self.patch(link, "MAX_ANSWER_SIZE", 1000)
        self.vzd.entries.ensure("1-3", name="x" * 1000)
        search = self.client.search(BASE, Scope.SUBTREE, "(cn=x*)", ["*"])
        await self.refusal(DirectoryUnavailable, search)

    async def silenced(self):
        """A search in each thread, and more that wait for one."""
        seen = self.watch("handle_LDAPSearchRequest", lambda *_: None)
        calls = [Deferred.fromCoroutine(self.client.owners(DORA)) for _ in range(6)]
        await eventually(lambda: len(seen) == 4)
        return calls

    async def test_a_timeout_frees_the_threads(self):
        usual = QueryProtocol.handle_LDAPSearchRequest
        calls = await self.silenced()
        self.clock.advance(10)
        for call in calls:
            self.assertIn("within 10 seconds", await self.refusal(DirectoryUnavailable, call))
        self.watch("handle_LDAPSearchRequest", usual)
        self.assertEqual(await self.client.owners(DORA), {CLINIC})

    async def test_a_stop_does_not_wait_for_a_silent_server(self):
        calls = await self.silenced()
        self.client.stopService()
        for call in calls:
            self.assertIn("not running", await self.refusal(DirectoryUnavailable, call))


class CertificateTests(SearchCase):
    async def test_rsa_alone_and_brainpool_alone(self):
        for identity in usual_identities():
            vzd = directory(self, [identity])
            vzd.entries.ensure(PRACTICE, name="Praxis")
            ours = client(self, vzd.settings)
            await ours.publish(PRACTICE, ALICE, "1.5")
            self.assertEqual(await ours.owners(ALICE), {PRACTICE})

    async def test_a_wrong_server_gets_no_request(self):
        received = self.watch("dataReceived")
        here, foreign = "127.0.0.1", SandboxPKI(scratch(self), "OTHER-CA")
        for issuer, profile, role, host, cause in [
            (pki(), C_ZD_TLS_S, Role.DIRECTORY, "x.example", "not for the host"),
            (pki(), C_ZD_TLS_S, Role.FACHDIENST, here, "no role that is admitted"),
            (pki(), C_FD_TLS_S, Role.DIRECTORY, here, "CERT_TYPE_MISMATCH"),
            (foreign, C_ZD_TLS_S, Role.DIRECTORY, here, "CA_CERT_MISSING"),
        ]:
            files = issuer.identity(
                f"vzd {cause}", profile, KeyType.P256, common_name=host, role=role, hosts=[host]
            )
            vzd = directory(self, [Identity.load(files)])
            ours = client(self, vzd.settings)
            for call in (ours.owners(ALICE), ours.publish(PRACTICE, ALICE, "1.5")):
                self.assertIn(cause, await self.refusal(DirectoryUnavailable, call))
            self.assertEqual((received, vzd.calls), ([], []))


class LocationTests(SearchCase):
    def discovering(self, *ports):
        """A client to which the DNS offers these ports, in this order."""
        service = "_ldap._tcp.vzd.telematik"
        offers = [f"vzd.{service} SRV {n} 0 {port} localhost." for n, port in enumerate(ports)]
        lines = [f"{service} PTR vzd.{service}.", "localhost A 127.0.0.1", *offers]
        return client(self, {"fad": "a"}, name_server=names.name_server(self, *lines))

    async def test_dns_sd(self):
        dns = names.name_server(self)
        dns.serve(directory_records(self.vzd.ports))
        for test_domains, root in [(False, "telematik"), (True, "telematik-test")]:
            ours = client(self, {"fad": "a"}, name_server=dns, test_domains=test_domains)
            self.assertEqual(await ours.owners(DORA), {CLINIC})
            self.assertIn(f"_ldap._tcp.vzd.{root}", dns.asked)

    async def test_nothing_in_the_dns(self):
        cause = await self.refusal(DirectoryUnavailable, self.discovering().owners(DORA))
        self.assertIn("cannot be found", cause)

    async def test_the_next_server_stands_in(self):
        ours = self.discovering(free_port(), self.vzd.ports["ldaps"])
        self.assertEqual(await ours.owners(DORA), {CLINIC})

    async def test_a_silent_server_costs_one_search(self):
        visits = []
        silent = TCPServer(
            reactor, "", 0, Factory.forProtocol(lambda: visits.append(1) or Protocol())
        )
        self.addCleanup(silent.stopService)
        ours = self.discovering(silent.port, self.vzd.ports["ldaps"])
        call = Deferred.fromCoroutine(ours.owners(DORA))
        await eventually(lambda: visits)
        self.clock.advance(10)
        await self.refusal(DirectoryUnavailable, call)
        self.assertEqual(await ours.owners(DORA), {CLINIC})

    def with_a_faulty_first_server(self, method, fault):
        first, usual = directory(self).ports["ldaps"], getattr(QueryProtocol, method)

        def handle(server, *arguments):
            if server.transport.getHost().port != first:
                return usual(server, *arguments)
            met.append(server)
            return fault(server)

        met = []
        self.watch(method, handle)
        return self.discovering(first, self.vzd.ports["ldaps"]), met

    async def test_a_server_that_connects_but_does_not_serve_is_passed_over(self):
        for method, fault in [
            ("handle_LDAPBindRequest", lambda _: ldap.LDAPBindResponse(resultCode=52)),
            ("handle_LDAPSearchRequest", lambda _: ldap.LDAPSearchResultDone(resultCode=52)),
            ("handle_LDAPSearchRequest", lambda server: server.transport.abortConnection()),
        ]:
            ours, met = self.with_a_faulty_first_server(method, fault)
            self.assertEqual((await ours.owners(DORA), len(met)), ({CLINIC}, 1))

    async def test_a_server_that_falls_silent_costs_one_search(self):
        ours, met = self.with_a_faulty_first_server("handle_LDAPSearchRequest", lambda _: None)
        call = Deferred.fromCoroutine(ours.owners(DORA))
        await eventually(lambda: met)
        self.clock.advance(10)
        await self.refusal(DirectoryUnavailable, call)
        call = Deferred.fromCoroutine(ours.owners(DORA))
        await eventually(lambda: call.called or len(met) > 1)
        self.assertEqual(len(met), 1)
        self.assertEqual(await call, {CLINIC})

    async def test_default_ports_and_hosts(self):
        given = DirectorySettings(fad="a", ldap=Server("vzd"), rest=Server("::1"))
        self.assertEqual(await location.ldap_servers(given, location.TEST, None), [("vzd", 636)])
        self.assertEqual(location.rest_url(given, location.TEST), "https://[::1]:9643")
        self.assertEqual(
            location.rest_url(DirectorySettings(fad="a"), location.PRODUCTION),
            "https://directory.vzd.telematik:9643",
        )
