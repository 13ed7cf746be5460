"""The admin port, as Prometheus and a load balancer see it."""

import json
import re
import socket
import time
from pathlib import Path
from types import SimpleNamespace

from twisted.internet import reactor
from twisted.internet.protocol import DatagramProtocol

from kimfd.pki.identity import Identity
from kimfd.store import folder
from tests.conformance.marks import shows
from tests.ops.admin import AdminCase, get, page, rows, scrape
from tests.support import needs
from tests.support.clients import run, s_client, tls_context
from tests.support.gateway import App
from tests.support.hosts import ALICE, BOB, DORA, HostCase, client_module, eventually, scratch
from tests.support.mails import kim_mail
from tests.support.sandboxes import SandboxProcess, identity
from tests.ti.test_ntp import stamp

RULES = Path(needs.PROJECT, "etc", "alerts.yml")
OLDEST = "kimfd_queue_oldest_timestamp_seconds"


class _TimeServer(DatagramProtocol):
    def datagramReceived(self, question, client):
        ahead = stamp(time.time() + 40)
        self.transport.write(b"\x24\x02" + bytes(22) + question[40:48] + 2 * ahead, client)


class HostTests(AdminCase):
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

    async def test_it_is_unready_while_it_stops(self):
        port = await self.start()
        sending = await self.server.smtp(ALICE)
        await sending.start(ALICE, BOB)
        stopping = self.server.host.stopService()
        self.assertEqual((await get(port, "/readyz"))[0], 503)
        sending.close()
        await stopping

    async def test_one_peer_cannot_take_all_connections(self):
        port = await self.start()
        for _ in range(300):
            hog = socket.create_connection(("127.0.0.1", port), source_address=("127.0.0.2", 0))
            self.addCleanup(hog.close)
        self.assertEqual((await get(port, "/readyz"))[0], 200)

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

    async def test_traffic_and_refusals_are_counted_without_names(self):
        port, other = await self.start(), await self.provider(admin={"port": 0})
        mail = kim_mail(ALICE, BOB)
        await self.server.send(mail, ALICE, BOB)
        await self.server.send(kim_mail(ALICE, BOB, headers={"Subject": "x"}), ALICE, BOB)
        peer = await self.server.peer()
        await peer.send(kim_mail(DORA, BOB, headers={"X-KOM-LE-Version": "0"}), DORA, BOB)
        await peer.expect("ALICE", "500")
        await scrape(port)  # sums go on from one scrape to the next
        [fetched] = await self.server.fetch(BOB)
        await self.guess(ALICE, times=4)
        seen = await scrape(port)
        expected = {
            ("kimfd_mails_total", "delivered"): 2,  # with a report
            ("kimfd_mails_total", "refused"): 2,
            ("kimfd_mails_total", "fetched"): 1,
            ("kimfd_mails_total", "deleted"): 1,
            ("kimfd_bytes_total", "in", "smtp"): len(mail),
            ("kimfd_bytes_total", "out", "pop3"): len(fetched),
            ("kimfd_request_seconds_count", "RETR", "pop3"): 1,
            ("kimfd_request_seconds_bucket", "60.0", "handshake", "smtp"): 3,
            ("kimfd_refusals_total", "profile_subject", "smtp"): 1,
            ("kimfd_refusals_total", "profile_version", "smtp"): 1,
            ("kimfd_refusals_total", "bad_command", "smtp"): 1,
            ("kimfd_refusals_total", "pop3", "wrong_password"): 3,
            ("kimfd_refusals_total", "locked_out", "pop3"): 1,
        }
        self.assertEqual({key: seen.get(key) for key in expected}, expected)
        self.assertNotRegex(str(seen).lower(), "alice|bob|dora|telematik")
        self.assertEqual((await scrape(other.host.admin.port))["kimfd_mails_total", "delivered"], 0)

    async def test_a_blocked_reactor_shows(self):
        port = await self.start()
        before = (await scrape(port)).get(("kimfd_reactor_lag_seconds_sum",), 0)
        time.sleep(0.6)
        self.assertGreater((await scrape(port))["kimfd_reactor_lag_seconds_sum",] - before, 0.3)

    @shows("KOM-LE-A_2231", "KOM-LE-A_2139")
    async def test_the_clock_is_held_against_ntp(self):
        server = reactor.listenUDP(0, _TimeServer(), "127.0.0.1")
        self.addCleanup(server.stopListening)
        port = await self.start(ti={"ntp_servers": [f"127.0.0.1:{server.getHost().port}"]})

        async def answered():
            return (await scrape(port))["kimfd_ntp_reachable",]

        await eventually(answered)
        self.assertApproximates((await scrape(port))["kimfd_ntp_offset_seconds",], 40, 2)
        self.assertIn("behind NTP", (await get(port, "/"))[1])


class SandboxTests(HostCase):
    async def test_promtool_is_content_and_refusals_are_explained(self):
        promtool = needs.program("promtool", "prometheus")
        sandbox = SandboxProcess(self, scratch(self))
        manifest, ports = sandbox.manifest, sandbox.providers[0]["ports"]
        port, epa = ports["admin"], manifest["epa"]["ports"]
        self.assertIn(f"http://127.0.0.1:{port}/", sandbox.output())

        async def curl(port, path, *options):
            url = f"https://127.0.0.1:{port}{path}"
            trust = ("--noproxy", "*", "--cacert", manifest["ca"])
            await run(needs.program("curl"), *trust, *options, url)

        await s_client(
            ports["smtps"], manifest["ca"], identity(manifest["client_module"]["revoked"])
        )
        user = sandbox.address(0)
        token = ("-H", "Authorization: Bearer nonsense", "-H", "password: x")
        await curl(ports["account_manager"], f"/AccountMgmt/v2.2/account/{user}", *token)
        mail = kim_mail(user, user, headers={"Subject": "Befund"})
        await (await sandbox.smtp(0)).send(mail, user, user)
        app = await App.connect(self, epa["gateway"], tls_context(manifest["ca"]))
        with self.assertRaises(AssertionError):
            await app.log_in(Identity.load(identity(manifest["epa"]["institution"]["card"])))
        mail, token, handshake = (row[3] for row in rows(await page(port, "/refusals")))
        self.assertRegex(handshake, "issue a new one.*1047 CERT_REVOKED")
        self.assertRegex(token, "card has signed.*not a plain JWT")
        self.assertRegex(mail, "The outer Subject.*DATA: 554 5.6.0 fdgerr_2")
        [refusal] = rows(await page(epa["admin"], "/refusals"))
        self.assertRegex(refusal[3], r"of an eGK.*POST: 400 10\d\d [A-Z_]+")

        text = (await get(port, "/metrics"))[1]
        for result in [
            await run(promtool, "check", "metrics", typed=text.encode()),
            await run(promtool, "check", "rules", RULES),
        ]:
            self.assertEqual(result.returncode, 0, result.stdout)
        seen = await scrape(port)
        unseen = set(re.findall(r"kimfd_\w+", RULES.read_text())) - {key[0] for key in seen}
        # Nothing waits or has been relayed, and the sandbox has no NTP.
        absent = {OLDEST, "kimfd_relay_seconds_count", "kimfd_relay_seconds_bucket"}
        self.assertEqual(unseen, {*absent, "kimfd_ntp_reachable", "kimfd_ntp_offset_seconds"})
        self.assertGreater(seen["kimfd_trust_list_expiry_timestamp_seconds", "tsl"], time.time())
        self.assertEqual(seen["kimfd_ocsp_checks_total", "not_good"], 1)
        self.assertEqual(seen["kimfd_refusals_total", "cert_revoked", "smtp"], 1)
