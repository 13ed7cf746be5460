"""The admin port, as Prometheus and a load balancer see it."""

import http.client
import json
import re
import socket
import time
from pathlib import Path
from types import SimpleNamespace

from prometheus_client.parser import text_string_to_metric_families
from twisted.internet.threads import deferToThread

from kimfd.config import ConfigError
from kimfd.store import folder
from tests.support import needs
from tests.support.clients import run
from tests.support.hosts import ALICE, DORA, HostCase, client_module, eventually, scratch
from tests.support.mails import kim_mail
from tests.support.sandboxes import SandboxProcess

RULES = Path(needs.PROJECT, "etc", "alerts.yml")
OLDEST = "kimfd_queue_oldest_timestamp_seconds"


def get(port, path):
    def exchange():
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    return deferToThread(exchange)


async def scrape(port):
    families = text_string_to_metric_families((await get(port, "/metrics"))[1])
    return {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}


class HostTests(HostCase):
    async def start(self, **sections):
        self.server = await self.provider(admin={"port": 0}, **sections)
        return self.server.host.admin.port

    async def test_a_full_disk_makes_it_unready_but_not_dead(self):
        port = await self.start()
        self.assertEqual((await get(port, "/readyz"))[0], 200)
        full = SimpleNamespace(f_blocks=10**6, f_frsize=4096, f_bavail=1)
        self.patch(folder.os, "statvfs", lambda path: full)
        status, body = await get(port, "/readyz")
        self.assertEqual(status, 503)
        self.assertStarts(json.loads(body)["faults"][0], "store: the disk is full")
        self.assertEqual((await get(port, "/livez"))[0], 200)
        seen = await scrape(port)
        self.assertEqual((seen["kimfd_ready",], seen["kimfd_disk_free_bytes",]), (0, 4096))

    async def test_connections_are_counted_by_outcome(self):
        port = await self.start(pop3={"max_connections": 1})
        with self.assertRaises(OSError):
            await (await self.server.connect("smtp", client_module("expired"))).reply()
        await self.server.pop3()
        for name, data in ("pop3", b""), ("smtp", b"EHLO plain text\r\n"):
            plain = socket.create_connection(("127.0.0.1", self.server.port(name)))
            self.addCleanup(plain.close)
            plain.sendall(data)
        expected = {
            ("admitted", "pop3"): 1,
            ("max_connections", "pop3"): 1,
            ("certificate_refused", "smtp"): 1,
            ("handshake_failed", "smtp"): 1,
        }

        async def counted():
            seen = (await scrape(port)).items()
            return expected == {k[1:]: n for k, n in seen if n and "attempts" in k[0]}

        await eventually(counted)
        self.assertEqual((await scrape(port))["kimfd_connections", "pop3"], 1)

    async def test_a_waiting_mail_shows(self):
        port = await self.start()  # without a name server, the mail finds no way
        self.assertStarts(await self.server.send(kim_mail(ALICE, DORA), ALICE, DORA), "250")
        seen = await scrape(port)
        self.assertEqual(seen["kimfd_queue_mails",], 1)
        self.assertEqual(seen[OLDEST,], int(self.clock.seconds()))

    async def test_it_listens_on_loopback_only(self):
        with self.assertRaisesRegex(ConfigError, "admin.interface"):
            await self.provider(admin={"interface": "0.0.0.0"})


class PrometheusTests(HostCase):
    async def test_promtool_accepts_the_metrics_and_the_rules_use_them(self):
        promtool = needs.program("promtool", "prometheus")
        port = SandboxProcess(self, scratch(self)).providers[0]["ports"]["admin"]
        text = (await get(port, "/metrics"))[1]
        for result in [
            await run(promtool, "check", "metrics", typed=text.encode()),
            await run(promtool, "check", "rules", RULES),
        ]:
            self.assertEqual(result.returncode, 0, result.stdout)
        seen = await scrape(port)
        unseen = set(re.findall(r"kimfd_\w+", RULES.read_text())) - {key[0] for key in seen}
        self.assertEqual(unseen, {OLDEST})  # nothing waits
        self.assertGreater(seen["kimfd_trust_list_expiry_timestamp_seconds", "tsl"], time.time())
