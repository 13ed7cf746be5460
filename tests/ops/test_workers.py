"""One admin port for several workers, and one trace for several hosts."""

import os
import signal

from tests.ops.admin import get, page, rows, scrape
from tests.support import postgres
from tests.support.hosts import ALICE, BOB, PASSWORD, HostCase, eventually, scratch
from tests.support.mails import kim_mail
from tests.support.processes import HostProcess, free_port
from tests.support.redis import Redis

DELIVERED = "kimfd_mails_total", "delivered"


class WorkerTests(HostCase):
    async def test_sums_cover_all_workers_and_outlast_one(self):
        port = free_port()
        host = await HostProcess.of(self, host={"workers": 2}, admin={"port": port})
        clients = []
        for number in (0, 1):
            host.only(number)
            clients.append(await host.smtp())
        host.only(None)
        for client in clients:
            await client.log_in(ALICE, PASSWORD)
            self.assertStarts(await client.send(kim_mail(ALICE, BOB), ALICE, BOB), "250")
        seen = await scrape(port)
        self.assertEqual((seen[DELIVERED], seen["kimfd_connections", "smtp"]), (2, 2))

        os.kill(host.workers()[1], signal.SIGKILL)
        await host.said("pop3 listens", 3)
        seen = await scrape(port)
        self.assertEqual((seen[DELIVERED], seen["kimfd_connections", "smtp"]), (2, 1))
        self.assertEqual(seen["kimfd_workers",], 2)

    async def test_hosts_share_the_trace_and_are_unready_without_redis(self):
        redis, port = Redis(self), free_port()
        store = {"postgres": postgres.fresh_database(), "redis": redis.url}
        store["blobs"] = str(scratch(self))
        busy = await HostProcess.of(self, store=store)
        await HostProcess.of(self, (), store=store, admin={"port": port})
        await busy.send(kim_mail(ALICE, BOB, headers={"Message-ID": "<1@x>"}), ALICE, BOB)
        await busy.fetch(BOB)

        async def told():
            story = [row[1] for row in rows(await page(port, "/trace?q=1@x"))]
            return story == ["Accepted", "Fetched", "Deleted"]

        await eventually(told)
        self.assertEqual([row[0] for row in rows(await page(port, "/accounts?q=bo"))], [BOB])
        self.assertEqual((await get(port, "/readyz"))[0], 200)
        redis.stop()
        self.assertEqual((await get(port, "/readyz"))[0], 503)
