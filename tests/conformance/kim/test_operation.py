"""gemSpec_FD_KOMLE 3.4 to 3.7: what the operator sees."""

import time
from datetime import UTC, datetime

from kimfd.ops import debuglog
from tests.conformance.kim.case import DAY, KIMCase, command, stored
from tests.conformance.marks import shows
from tests.ops.admin import get, scrape
from tests.support.hosts import ALICE, BOB, PASSWORD, client_module, eventually, scratch
from tests.support.mails import kim_mail
from tests.support.manager import CARD, USER
from tests.support.processes import HostProcess
from tests.support.sandboxes import kimfd


class LogTests(KIMCase):
    @shows("KOM-LE-A_2134")
    async def test_each_error_is_logged_and_the_caller_is_told(self):
        await self.start()
        await self.assertAlert(self.server.connect("smtp", client_module("expired")), "EXPIRED")
        self.assertEqual(await self.log_in(BOB, "wrong"), "535")
        await (await self.server.smtp(ALICE)).expect("MAIL FROM:<nonsense>", "5")
        await (await self.server.smtp(ALICE)).expect(f"MAIL FROM:<{BOB}>", "550")
        clear = kim_mail(ALICE, BOB, headers={"Content-Type": "text/plain"})
        self.assertStarts(await self.server.send(clear, ALICE, BOB), "554")
        self.assertEqual((await self.count(ALICE), await self.count(BOB)), (1, 0))
        await self.directory.down()
        await self.refused(self.register(), 502)
        for fragment, times in [
            ("TLS refused: 1021", 1),
            (f"Login of {BOB} refused", 1),
            (f"MAIL of {ALICE} refused", 2),
            (f"from {ALICE} to {BOB} refused", 1),
            ("502 the directory", 1),
        ]:
            self.assertEqual(len(self.logged(fragment)), times, (fragment, self.log))

    @shows("KOM-LE-A_2158", "KOM-LE-A_2136")
    async def test_registration_and_deregistration_are_logged_without_the_card(self):
        await self.start()
        await self.done(self.register())
        await self.done(self.call("DELETE"))
        for event in ("Registration", "Deregistration"):
            self.assertEqual(len(self.logged(f"{event} of {USER}")), 1)
        self.assertEqual(self.logged(CARD), [])

    @shows("KOM-LE-A_2135", "KOM-LE-A_2136", "KOM-LE-A_2139")
    async def test_the_log_has_logins_and_envelopes_and_goes_after_its_time(self):
        folder = scratch(self)
        recent, old = (
            folder / f"kimfd-{datetime.fromtimestamp(time.time() - days * DAY, UTC).date()}.log"
            for days in (8, 10)
        )
        recent.touch()
        old.touch()
        host = await HostProcess.of(self, log={"folder": str(folder), "retention": "10d"})
        before = len(host.output())
        client = await host.smtp(ALICE)
        await client.expect("EHLO geheim", "250")
        headers = {"Message-ID": "<geheim@x>", "X-KIM-Dienstkennung": "geheim"}
        await client.send(kim_mail(ALICE, BOB, headers=headers), ALICE, BOB)
        await client.send(kim_mail(ALICE, BOB, headers={"Subject": "geheim"}), ALICE, BOB)
        await host.fetch(BOB)
        await host.said("fetched")
        log = host.output()[before:]
        events = (f"from {ALICE} to {BOB} {event}" for event in ("delivered", "refused", "fetched"))
        for event in (f"Login of {ALICE}", *events):
            self.assertRegex(log, rf"(?m)^\d{{4}}-\d\d-\d\dT[\d:.]+Z .*{event}")
        self.assertNotRegex(log, f"geheim|127.0.0.1|{PASSWORD}")
        await eventually(lambda: not old.exists())
        self.assertTrue(recent.exists())

    @shows("KOM-LE-A_2137", "KOM-LE-A_2136")
    async def test_the_debug_log_is_off_until_needed_names_nobody_and_is_deleted(self):
        async def after(*arguments):
            if arguments:
                await command(self.server, "debug-log", *arguments)
            for step in (0, debuglog.INTERVAL):
                self.clock.advance(step)
                await self.server.host.debug_log.poll.idle()
            await self.post(BOB)
            return "".join(file.read_text() for file in self.server.file.parent.rglob("debug-*"))

        await self.start()
        self.assertEqual(await after(), "")
        noted = await after("on")
        self.assertIn("> RCPT", noted)
        self.assertNotRegex(noted, "@|127.0.0.1")
        self.assertEqual(await after("off"), "")
        self.assertFalse(b"> RCPT" in stored(self.server) or self.logged("> RCPT"))


class StateTests(KIMCase):
    @shows("KOM-LE-A_2138")
    async def test_the_admin_port_tells_readiness_and_traffic(self):
        await self.start(admin={"port": 0})
        port = self.server.host.admin.port
        await self.post(BOB)
        self.assertEqual((await get(port, "/readyz"))[0], 200)
        seen = await scrape(port)
        self.assertEqual((seen["kimfd_ready",], seen["kimfd_mails_total", "delivered"]), (1, 1))

    @shows("A_19524", "A_19533", "KOM-LE-A_2142")
    def test_the_records_for_the_dns_with_465_and_995_as_the_default_ports(self):
        file = scratch(self) / "kimfd.toml"
        file.write_text(
            '[host]\nname = "mail.x.kim.telematik"\ndomains = ["x.kim.telematik"]\n'
            '[dns]\naddresses = ["10.0.0.1"]\n[smtp]\n[pop3]\n'
        )
        host = "mail.x.kim.telematik"
        others = ("--account-manager", f"{host}:443", "--kas", f"{host}:8443")
        printed = kimfd("--config", file, "dns-records", *others).stdout
        expected = {f"{host}. A 10.0.0.1"}
        for service, port in {
            "fdkimsmtp": 465,
            "fdkimpop": 995,
            "accmgr": 443,
            "kas": 8443,
        }.items():
            ours = f"_{service}._tcp.x.kim.telematik."
            expected.add(f"_{service}._tcp.kim.telematik. PTR {ours}")
            expected.add(f"{ours} SRV 5 10 {port} {host}.")
            if service in ("accmgr", "kas"):
                expected.add(f'{ours} TXT "txtvers=1" "path=/"')
        records = {" ".join(line.split()).replace("86400 IN ", "") for line in printed.splitlines()}
        self.assertEqual(expected - records, set())
