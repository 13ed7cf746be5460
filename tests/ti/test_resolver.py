import time

from twisted.internet import task
from twisted.internet.defer import CancelledError, Deferred, DeferredList, gatherResults
from twisted.names import dns
from twisted.trial.unittest import TestCase

from kimfd.ti import resolver as module
from kimfd.ti.resolver import LookupFailed, NoSuchName, ServiceLocation
from tests.support.names import name_server, records, resolver

HOST = "mail.test A 10.0.0.1"
CROWD = [f"crowd.test A 10.0.0.{number}" for number in range(60)]


def silent(response, over_tcp):
    return None


def silent_over_tcp(response, over_tcp):
    return None if over_tcp else response


def answering(code, auth=True):
    def spoil(response, over_tcp):
        response.rCode, response.auth, response.answers = code, auth, []
        return response

    return spoil


class ResolverCase(TestCase):
    timeout = 20

    def serve(self, *lines, **options):
        self.clock = task.Clock()
        self.server = name_server(self, *lines, **options)
        return resolver(self, self.server.port, now=self.clock.seconds)

    async def assertFails(self, lookup, kind, fragment):
        with self.assertRaises(kind) as caught:
            await lookup
        self.assertIn(fragment, str(caught.exception))
        self.assertNotIn("\n", str(caught.exception))


class AnswerTests(ResolverCase):
    async def test_mail_hosts_go_by_preference_and_equal_ones_take_turns(self):
        names = self.serve(
            "b.test MX 20 Last.Test.", "b.test MX 5 one.test.", "b.test MX 5 two.test."
        )
        orders = {tuple(await names.mail_hosts("B.test")) for _ in range(60)}
        self.assertEqual(
            orders, {("one.test", "two.test", "last.test"), ("two.test", "one.test", "last.test")}
        )

    async def test_a_domain_without_mx_is_its_own_host(self):
        self.assertEqual(await self.serve(HOST).mail_hosts("MAIL.test."), ["mail.test"])

    async def test_domains_that_take_no_mail(self):
        names = self.serve("null.test MX 0 .", "null.test A 10.0.0.1", 'text.test TXT "x"')
        await self.assertFails(names.mail_hosts("null.test"), NoSuchName, "null MX")
        await self.assertFails(names.mail_hosts("text.test"), NoSuchName, "neither an MX")
        await self.assertFails(names.mail_hosts("gone.test"), NoSuchName, "gone.test does not")

    async def test_ipv6_only_where_there_is_no_ipv4(self):
        names = self.serve(HOST, "mail.test AAAA fd00::1", "six.test AAAA fd00::2")
        self.assertEqual(await names.addresses("mail.test"), ["10.0.0.1"])
        self.assertEqual(await names.addresses("six.test"), ["fd00::2"])
        await self.assertFails(names.addresses("test"), NoSuchName, "has no address")

    async def test_aliases(self):
        names = self.serve(
            HOST,
            *("one.test CNAME two.test.", "two.test CNAME mail.test."),
            *("ping.test CNAME pong.test.", "pong.test CNAME ping.test."),
            "dangling.test CNAME gone.test.",
        )
        self.assertEqual(await names.addresses("one.test"), ["10.0.0.1"])
        await self.assertFails(names.addresses("ping.test"), LookupFailed, "do not end")
        await self.assertFails(names.addresses("dangling.test"), NoSuchName, "does not exist")

    async def test_only_the_given_servers_know_names(self):
        await self.assertFails(self.serve().addresses("localhost"), NoSuchName, "does not exist")
        self.assertEqual(self.server.asked, ["localhost"])

    async def test_what_is_no_name_is_not_asked_for(self):
        names = self.serve()
        for text in ("a..test", "x" * 64 + ".test", "ü\n.test", "a." * 200 + "test"):
            await self.assertFails(names.addresses(text), NoSuchName, "is no DNS name")
        self.assertEqual(self.server.asked, [])

    async def test_services(self):
        names = self.serve(
            *(f"_kas._tcp.test PTR {name}.test." for name in ("late", "first", "gone", "off")),
            "late.test SRV 9 0 443 late.test.",
            "first.test SRV 1 0 8443 KAS.test.",
            'first.test TXT "Path=/A=b" "path=/other" "flag" "=nameless"',
            "off.test SRV 0 0 0 .",
        )
        self.assertEqual(
            await names.services("_kas._tcp.test"),
            [
                ServiceLocation("kas.test", 8443, {"path": "/A=b", "flag": ""}),
                ServiceLocation("late.test", 443, {}),
            ],
        )
        await self.assertFails(names.services("_tcp.test"), NoSuchName, "nobody offers")

    async def test_a_truncated_answer_is_fetched_over_tcp(self):
        self.assertEqual(len(await self.serve(*CROWD).addresses("crowd.test")), len(CROWD))
        self.assertEqual(len(self.server.asked), 2)


class CacheTests(ResolverCase):
    async def test_an_answer_is_kept_for_its_ttl(self):
        names = self.serve(HOST, ttl=60)
        await names.addresses("mail.test")
        self.server.serve(records("mail.test A 10.0.0.2"))
        self.clock.advance(59)
        self.assertEqual(await names.addresses("MAIL.test"), ["10.0.0.1"])
        self.clock.advance(1)
        self.assertEqual(await names.addresses("mail.test"), ["10.0.0.2"])

    async def test_a_denial_is_kept_as_long_as_the_soa_says(self):
        names = self.serve("test SOA ns.test. admin.test. 1 1 1 1 30")
        await self.assertFails(names.addresses("mail.test"), NoSuchName, "does not exist")
        self.server.serve(records(HOST))
        await self.assertFails(names.addresses("mail.test"), NoSuchName, "does not exist")
        self.clock.advance(30)
        self.assertEqual(await names.addresses("mail.test"), ["10.0.0.1"])

    async def test_failures_and_denials_without_soa_are_not_kept(self):
        names = self.serve(spoil=answering(dns.ESERVER))
        await self.assertFails(names.addresses("mail.test"), LookupFailed, "SERVFAIL")
        self.server.spoil = None
        await self.assertFails(names.addresses("mail.test"), NoSuchName, "does not exist")
        self.server.serve(records(HOST))
        self.assertEqual(await names.addresses("mail.test"), ["10.0.0.1"])

    async def test_the_longest_unused_name_makes_room(self):
        self.patch(module, "CACHE_SIZE", 2)
        names = self.serve(*(f"{name} A 10.0.0.1" for name in "abc"))
        for name in "abacab":
            await names.addresses(name)
        self.assertEqual(self.server.asked, list("abcb"))

    async def test_parallel_lookups_share_a_query_even_if_the_first_gives_up(self):
        names = self.serve(HOST, ttl=0)
        first, *others = [Deferred.fromCoroutine(names.addresses("mail.test")) for _ in range(9)]
        first.cancel()
        self.failureResultOf(first, CancelledError)
        self.assertEqual(await gatherResults(others), [["10.0.0.1"]] * 8)
        self.assertEqual(self.server.asked, ["mail.test"])


class FailureTests(ResolverCase):
    def setUp(self):
        self.patch(module, "SERVER_TIMEOUT", 0.2)
        self.patch(module, "LOOKUP_TIMEOUT", 0.5)

    async def test_the_next_server_stands_in(self):
        self.patch(module, "LOOKUP_TIMEOUT", 8)
        good = name_server(self, *CROWD)
        for spoil in (silent, silent_over_tcp, answering(dns.ESERVER), answering(dns.EREFUSED)):
            bad = name_server(self, *CROWD, spoil=spoil)
            found = await resolver(self, bad.port, good.port).addresses("crowd.test")
            self.assertEqual(len(found), len(CROWD))
            self.assertIn("crowd.test", bad.asked)

    async def test_no_failure_is_final(self):
        for spoil, cause in [
            (silent, "in time"),
            (silent_over_tcp, "in time"),
            (answering(dns.ESERVER), "SERVFAIL"),
            (answering(dns.EREFUSED), "REFUSED"),
            (answering(dns.OK, auth=False), "does not resolve"),
        ]:
            names = self.serve(*CROWD, spoil=spoil)
            await self.assertFails(names.mail_hosts("crowd.test"), LookupFailed, cause)

    async def test_without_servers(self):
        await self.assertFails(resolver(self).mail_hosts("b.test"), LookupFailed, "ti.name_servers")

    async def test_hanging_lookups_hold_up_neither_known_names_nor_each_other(self):
        names = self.serve(HOST)
        await names.addresses("mail.test")
        self.server.spoil = silent
        began = time.monotonic()
        hanging = [Deferred.fromCoroutine(names.addresses(f"{n}.test")) for n in range(40)]
        self.assertEqual(self.successResultOf(names.addresses("mail.test")), ["10.0.0.1"])
        results = await DeferredList(hanging, consumeErrors=True)
        self.assertEqual({failure.type for _, failure in results}, {LookupFailed})
        self.assertLess(time.monotonic() - began, 4)
