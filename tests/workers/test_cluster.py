"""Two hosts on one PostgreSQL, one Redis and one blob folder."""

import contextlib
import itertools

from twisted.internet.defer import Deferred, gatherResults

from tests.conformance.marks import shows
from tests.support import postgres
from tests.support.clients import plain, without_trace
from tests.support.hosts import ALICE, BOB, DORA, OTHER_DOMAIN, PASSWORD, eventually, scratch
from tests.support.kas import KASCase
from tests.support.mails import kim_mail
from tests.support.peers import HANG, Peer
from tests.support.processes import HostProcess, listener
from tests.support.redis import Redis


class ClusterTests(KASCase):
    async def start(self, workers=1):
        self.redis, self.other_provider = Redis(self), Peer(self)
        store = {"postgres": postgres.fresh_database(), "redis": self.redis.url, "lease": "2s"}
        store["blobs"] = str(scratch(self))
        sections = {"store": store, "host": {"workers": workers}}
        sections["relay"] = {"routes": {OTHER_DOMAIN: self.other_provider.route}}
        first = await HostProcess.of(self, kas=listener(downloads_per_hour=2), **sections)
        return first, await HostProcess.of(self, (), kas=listener(downloads_per_hour=2), **sections)

    async def test_one_is_killed_under_load_and_the_other_takes_over(self):
        doomed, survivor = await self.start(workers=2)
        peer, numbers = self.other_provider, itertools.count()
        acknowledged = {doomed: [], survivor: []}

        async def load(host):
            with contextlib.suppress(*([AssertionError, OSError] if host is doomed else [])):
                client = await host.smtp(ALICE)
                while doomed.process.returncode is None and (number := next(numbers)) < 2000:
                    mail = kim_mail(ALICE, BOB, headers={"X-Number": str(number)}, size=30_000)
                    assert (await client.send(mail, ALICE, BOB, DORA)).startswith("250")
                    acknowledged[host].append(mail)

        loads = [Deferred.fromCoroutine(load(host)) for host in [doomed, survivor] * 3]
        await eventually(lambda: min(map(len, acknowledged.values())) > 20 and len(peer.mails) > 20)
        relayed = [content for _, content in peer.mails]
        self.assertEqual(len(set(relayed)), len(relayed))
        peer.replies["content"] = HANG  # so that the doomed host dies with mail in its hands
        holders = "SELECT DISTINCT held_by FROM queue WHERE claimed_at IS NOT NULL"

        async def three_of_four_hold_mail():
            return len(await survivor.query(holders)) >= 3

        await eventually(three_of_four_hold_mail)
        doomed.kill()
        await gatherResults(loads, consumeErrors=True)
        peer.released.set()

        async def taken_over():
            sql = "SELECT 1 FROM queue UNION SELECT 1 FROM processes HAVING count(*) > 2"
            return not await survivor.query(sql)

        await eventually(taken_over, 60)
        fetched = [without_trace(mail) for mail in await survivor.fetch(BOB)]
        relayed = {without_trace(b"Return-Path: <>\r\n" + content) for _, content in peer.mails}
        self.assertEqual(len(set(fetched)), len(fetched))
        self.assertLessEqual({*acknowledged[doomed], *acknowledged[survivor]}, set(fetched))
        self.assertEqual(relayed, set(fetched))
        self.assertEqual(await survivor.fetch(ALICE), [])
        self.assertNotIn("Traceback", survivor.output())

    @shows("KOM-LE-A_2171")
    async def test_limits_hold_across_hosts_and_a_chore_passes_on(self):
        first, second = await self.start()
        self.server, statuses = first, []
        path = await self.upload()
        for self.server in (second, first, second):
            statuses.append((await self.get(path)).status)
            await (await self.server.pop3()).expect(f"AUTH PLAIN {plain(BOB, 'a guess')}", "-ERR")
        self.assertEqual(statuses, [200, 200, 429])
        reply = await (await first.pop3()).say(f"AUTH PLAIN {plain(BOB, PASSWORD)}")
        self.assertIn("too many wrong passwords", reply)

        await first.write(lambda tx: tx.execute("UPDATE attachments SET expires_at = 0"))
        self.assertEqual(len(await first.query("SELECT DISTINCT held_by FROM chores")), 1)
        first.kill()

        async def swept():
            return not await second.query("SELECT 1 FROM attachments")

        await eventually(swept)

    async def test_without_redis_no_one_logs_in_and_no_mail_is_lost(self):
        host, _ = await self.start()
        self.server, logged_in = host, await host.smtp(ALICE)
        path = await self.upload()
        for outage in (self.redis.freeze, self.redis.stop):
            outage()
            login = f"AUTH PLAIN {plain(BOB, PASSWORD)}"
            await (await host.pop3()).expect(login, "-ERR [SYS/TEMP]")
            await (await host.smtp()).expect(login, "451")
            self.assertEqual((await self.get(path)).status, 500)
            self.assertStarts(await logged_in.send(kim_mail(ALICE, BOB), ALICE, BOB), "250")
            self.assertStarts(await (await host.peer()).send(kim_mail(DORA, BOB), DORA, BOB), "250")
        self.redis.start()
        client = await host.pop3()

        async def gets_in():
            return (await client.say(login)).startswith("+OK")

        await eventually(gets_in)
        self.assertEqual(await client.count(), 4)
        self.assertNotRegex(host.output(), "p@ss|p%40ss|Traceback")
