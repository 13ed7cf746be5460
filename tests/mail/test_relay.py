"""The relay against scripted peers, on an advanced clock."""

import json

from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.threads import deferToThread

from kimfd.mail.relay import queue
from kimfd.net import stream
from kimfd.net.stream import PeerSilent
from kimfd.sandbox import identities
from kimfd.store.errors import StoreFull
from tests.support.clients import stuffed, without_trace
from tests.support.hosts import (
    ALICE,
    BOB,
    DORA,
    EMIL,
    OTHER_DOMAIN,
    HostCase,
    client_module,
    eventually,
    pki,
)
from tests.support.mails import error_mail, kim_mail
from tests.support.names import name_server
from tests.support.peers import CLOSE, HANG, Peer
from tests.support.reports import Report, results
from tests.support.sandboxes import kimfd

FRED = f"fred@{OTHER_DOMAIN}"
FAR = "x@c.kim.telematik"


class RelayCase(HostCase):
    async def start(self, **settings):
        self.peer = Peer(self)
        routes = {OTHER_DOMAIN: self.peer.route, **settings.pop("routes", {})}
        self.server = await self.provider(relay={"routes": routes, **settings})
        self.began = self.clock.seconds()

    async def send(self, *recipients, size=2000, **parameters):
        mail = kim_mail(ALICE, recipients[0], size=size)
        self.assertStarts(await self.server.send(mail, ALICE, *recipients, **parameters), "250")
        return mail

    async def settled(self):
        """Wait until nothing is due or under way. Returns when the next try is, if any."""
        sql = "SELECT 1 FROM queue WHERE claimed_at IS NOT NULL OR due_at <= ?"

        async def quiet():
            return not await self.server.query(sql, self.clock.seconds())

        await eventually(quiet)
        return (await self.server.query("SELECT min(due_at) FROM queue"))[0][0]

    async def next_try(self):
        self.clock.advance(await self.settled() - self.clock.seconds())
        self.server.host.relay.poll.wake()
        return await self.settled()

    async def time_out(self):
        """Run the clock until a silent peer is given up, and no further, or a retry could begin."""
        silences = []
        self.patch(stream, "PeerSilent", lambda: silences.append(1) or PeerSilent())
        await eventually(lambda: silences or self.clock.advance(10))

    async def run_out(self):
        """The times of all further tries, counted from the start."""
        times = []
        while await self.settled():
            await self.next_try()
            times.append(self.clock.seconds() - self.began)
        return times

    async def assertEnds(self, delivered, failed):
        """Each recipient is in exactly one of the two, and nothing stays behind."""
        await self.run_out()
        reported = results(await self.server.fetch(ALICE))
        self.assertEqual(sorted(self.peer.recipients), delivered)
        self.assertEqual(
            [(r, status) for r, action, status in reported if action == "failed"], failed
        )
        await eventually(lambda: not self.server.files())
        self.assertEqual(await self.server.query("SELECT id FROM queued_mails"), [])


class HandOverTests(RelayCase):
    async def test_the_mail_and_its_parameters_go_on_unchanged(self):
        await self.start()
        mail = error_mail(b".\r\n..\r\n\xe4\r\n")
        client = await self.server.smtp(ALICE)
        await client.expect(f"MAIL FROM:<{ALICE}> RET=FULL ENVID=a+2B+20b BODY=8BITMIME", "250")
        for line in [
            f"RCPT TO:<Dora@{OTHER_DOMAIN}> NOTIFY=DELAY,SUCCESS ORCPT=rfc822;d+3D@x",
            f"RCPT TO:<{BOB}>",
            f"RCPT TO:<{EMIL}> NOTIFY=NEVER",
            f"RCPT TO:<{FRED}>",
        ]:
            await client.expect(line, "250")
        await client.expect("DATA", "354")
        await client.expect(stuffed(mail)[:-2], "250")
        await self.settled()
        self.assertEqual(
            self.peer.commands,
            [
                "EHLO mail.a.kim.telematik",
                f"MAIL FROM:<{ALICE}> BODY=8BITMIME RET=FULL ENVID=a+2B+20b",
                f"RCPT TO:<Dora@{OTHER_DOMAIN}> NOTIFY=SUCCESS,DELAY ORCPT=rfc822;d+3D@x",
                f"RCPT TO:<{EMIL}> NOTIFY=NEVER",
                f"RCPT TO:<{FRED}>",
                "DATA",
            ],
        )
        self.assertEqual(without_trace(b"Return-Path: <>\r\n" + self.peer.mails[0][1]), mail)
        self.assertEqual(await self.server.fetch(ALICE), [])
        self.assertEqual(len(await self.server.fetch(BOB)), 1)

    async def test_a_peer_without_extensions_earns_a_relayed_report(self):
        await self.start()
        self.peer.replies = {"EHLO": "502 what"}
        await self.send(DORA, options="RET=HDRS", notify="SUCCESS")
        await self.settled()
        self.assertEqual(self.peer.commands[2:4], [f"MAIL FROM:<{ALICE}>", f"RCPT TO:<{DORA}>"])
        self.assertEqual(results(await self.server.fetch(ALICE)), [(DORA, "relayed", "2.0.0")])

    async def test_a_connection_is_used_again_until_it_has_been_idle(self):
        await self.start()
        self.peer.replies = {f"RCPT TO:<{EMIL}": "550 no"}
        for recipient in (DORA, EMIL, DORA):
            await self.send(recipient)
            await self.settled()
        self.assertEqual((self.peer.sessions, self.peer.commands.count("RSET")), (1, 1))
        self.clock.advance(10)
        await eventually(lambda: self.peer.commands[-1] == "QUIT")

    async def test_a_connection_that_the_peer_has_given_up_costs_no_try(self):
        await self.start()
        self.peer.replies = {"RCPT": "550 no", "RSET": CLOSE}
        await self.send(EMIL)
        await self.settled()
        del self.peer.replies["RCPT"]
        await self.send(DORA)
        self.assertIsNone(await self.settled())
        self.assertEqual((self.peer.sessions, self.peer.recipients), (2, [DORA]))

    async def test_mx_preference_and_the_next_host(self):
        first = Peer(self)
        second, third = (Peer(self, address=(f"127.0.0.{n}", first.port)) for n in (2, 3))
        first.replies = {"greeting": "554 not here"}
        names = [f"{name}.{OTHER_DOMAIN}" for name in ("gone", "mail", "kas", "account-manager")]
        records = [f"{OTHER_DOMAIN} MX {n} {names[n]}." for n in (3, 2, 1, 0)]
        records += [f"{names[n]} A 127.0.0.{n}" for n in (1, 2, 3)]
        self.server = await self.provider(
            ti={"name_servers": [name_server(self, *records).setting]},
            relay={"routes": {OTHER_DOMAIN: {"port": first.port}}},
        )
        await self.send(DORA, FAR)
        self.assertIsNone(await self.settled())
        self.assertEqual([first.sessions, second.recipients, third.sessions], [1, [DORA], 0])
        self.assertEqual(results(await self.server.fetch(ALICE)), [(FAR, "failed", "5.1.2")])
        second.replies = {"MAIL": "452 4.3.1 full"}
        await self.send(EMIL)
        self.assertIsNone(await self.settled())
        self.assertEqual(third.recipients, [EMIL])

    async def test_a_loop_ends(self):
        await self.start()
        hops = b"Received: from x by y; Mon, 5 Oct 2026 09:00:00 +0000\r\n"
        peer = await self.server.peer()
        self.assertStarts(await peer.send(hops * 49 + kim_mail(DORA, BOB), DORA, BOB), "250")
        self.assertStarts(await peer.send(hops * 50 + kim_mail(DORA, BOB), DORA, BOB), "554 5.4.6")

    async def test_without_a_relay_nothing_is_accepted_that_would_need_one(self):
        provider = await self.provider(relay=None)
        client = await provider.smtp(ALICE)
        await client.expect(f"MAIL FROM:<{ALICE}>", "250")
        self.assertStarts(await client.say(f"RCPT TO:<{DORA}>"), "550 5.4.4")


class SetbackTests(RelayCase):
    async def test_a_peer_that_stays_down(self):
        await self.start()
        self.peer.stop()
        await self.send(DORA)
        times = await self.run_out()
        self.assertEqual(times, [30, 90, 210, 450, 930, *range(1830, 7200, 900), 7200])
        delay, failure = await self.server.fetch(ALICE)
        expected = [(DORA, "delayed", "4.4.1"), (DORA, "failed", "4.4.7")]
        self.assertEqual(results([delay, failure]), expected)
        self.assertIsNotNone(Report(delay).blocks[DORA]["Will-Retry-Until"])
        self.assertIn("No connection", Report(failure).blocks[DORA]["Diagnostic-Code"])

    async def test_each_recipient_has_its_own_fate(self):
        await self.start()
        self.peer.replies = {
            f"RCPT TO:<{EMIL}": "450 4.2.2 full",
            f"RCPT TO:<{FRED}": "550-5.1.1 unknown\rAction: delivered\r\n550 \xff\0",
        }
        await self.send(DORA, EMIL, FRED)
        await self.next_try()
        self.assertEqual(self.peer.recipients, [DORA])
        self.peer.replies = {}
        await self.assertEnds(delivered=[DORA, EMIL], failed=[(FRED, "5.1.1")])

    async def test_refusals_at_each_step(self):
        for step in ("greeting", "MAIL", "DATA", "."):
            await self.start(retry_period="1m")
            self.peer.replies = {step: "554 5.7.0 never"}
            await self.send(DORA)
            self.assertIsNone(await self.settled())
            self.clock.advance(10)
            self.peer.replies = {step: "451 later"}
            await self.send(EMIL)
            await self.assertEnds(delivered=[], failed=[(DORA, "5.7.0"), (EMIL, "4.4.7")])

    async def test_nonsense_never_counts_as_a_hand_over(self):
        await self.start()
        await self.send(DORA)
        await self.settled()
        for replies in [
            {"DATA": "250 fine"},
            {"MAIL": "hello"},
            {"RCPT": "354 go on"},
            {"MAIL": "250-x\r\n" * 200 + "250 x"},
            {"MAIL": "250 " + "x" * 5000},
            {"MAIL": "421 bye"},
            {".": CLOSE},
        ]:
            self.peer.replies = replies
            await self.send(EMIL)
            self.assertIsNotNone(await self.settled())
            self.peer.replies = {}
            await self.next_try()
        await self.assertEnds(delivered=[DORA, *[EMIL] * 7], failed=[])

    async def test_a_peer_that_hangs_in_data_holds_up_no_other(self):
        other = Peer(self)
        await self.start(routes={"c.kim.telematik": other.route})
        self.peer.replies = {"content": HANG}
        await self.send(DORA, size=20_000_000)
        await eventually(self.peer.hanging.is_set)
        await self.send(FAR)
        await eventually(lambda: other.recipients == [FAR] and self.logged(f"{FAR} relayed"))
        await self.time_out()
        await eventually(lambda: self.logged("stopped answering"))
        self.peer.replies = {}
        await self.assertEnds(delivered=[DORA], failed=[])

    async def test_a_wrong_certificate_gets_no_mail(self):
        await self.start(retry_period="2m")
        self.peer.show(client_module())
        await self.send(DORA)
        await self.assertEnds(delivered=[], failed=[(DORA, "4.4.7")])
        self.assertTrue(self.logged("certificate was refused: 1018"))
        await self.send(EMIL)
        await self.settled()
        self.assertEqual(self.peer.sessions, 0)
        self.peer.show(identities.server(pki(), OTHER_DOMAIN, "rsa"))
        await self.assertEnds(delivered=[EMIL], failed=[])

    async def test_waiting_mail_shares_one_time_out(self):
        await self.start(connections_per_host=1)
        self.peer.replies = {"greeting": HANG}
        for _ in range(4):
            await self.send(DORA)
        await eventually(self.peer.hanging.is_set)
        await self.time_out()
        await self.settled()
        await eventually(lambda: len(self.logged("delayed")) >= 4)
        self.assertEqual((self.peer.sessions, len(self.logged("delayed"))), (1, 4))

    async def test_a_burst_past_the_connection_limit_needs_no_poll(self):
        await self.start(connections_per_host=2)
        recipients = [f"u{number}@{OTHER_DOMAIN}" for number in range(16)]
        await gatherResults([Deferred.fromCoroutine(self.send(each)) for each in recipients])
        await eventually(lambda: len(self.peer.recipients) >= 16)
        await self.settled()
        self.assertEqual(sorted(self.peer.recipients), sorted(recipients))

    async def test_hundreds_of_domains_on_one_dead_host(self):
        peer = Peer(self)
        peer.replies = {"greeting": HANG}
        domains = [f"d{number}.kim.telematik" for number in range(300)]
        await self.start(routes=dict.fromkeys(domains, peer.route), connections_per_host=2)
        await self.send(*(f"x@{domain}" for domain in domains))
        await eventually(peer.hanging.is_set)
        await eventually(lambda: self.clock.advance(1) or self.logged("delayed"))
        peer.replies = {}
        peer.released.set()  # a connection that began later has not timed out, and the clock stands
        await self.run_out()
        self.assertEqual(len(peer.recipients), 300)

    async def test_a_dead_primary_is_not_waited_for_by_each_mail(self):
        first = Peer(self)
        second = Peer(self, address=("127.0.0.2", first.port))
        first.replies = {"greeting": "421 busy"}
        records = [
            line
            for n, name in enumerate(("mail", "kas"), 1)
            for line in (
                f"{OTHER_DOMAIN} MX {n} {name}.{OTHER_DOMAIN}.",
                f"{name}.{OTHER_DOMAIN} A 127.0.0.{n}",
            )
        ]
        self.server = await self.provider(
            ti={"name_servers": [name_server(self, *records).setting]},
            relay={"routes": {OTHER_DOMAIN: {"port": first.port}}},
        )
        for _ in range(3):
            await self.send(DORA)
            await self.settled()
        self.assertEqual((first.sessions, len(second.mails)), (1, 3))

    async def test_there_is_no_report_about_a_report(self):
        await self.start()
        self.peer.replies = {"RCPT": "550 5.1.1 unknown"}
        await (await self.server.peer()).send(kim_mail(DORA, BOB), DORA, "nobody@a.kim.telematik")
        self.assertIsNone(await self.settled())
        self.assertEqual(self.peer.commands[1:], ["MAIL FROM:<>", f"RCPT TO:<{DORA}> NOTIFY=NEVER"])
        self.assertEqual(await self.server.query("SELECT id FROM mailbox"), [])

    async def test_a_hand_over_that_cannot_be_recorded_is_not_repeated(self):
        def full(*_):
            raise StoreFull("no room")

        await self.start()
        patch = self.patch(queue, "remove", full)
        await self.send(DORA)
        await eventually(lambda: self.logged("no room"))
        patch.restore()
        await self.assertEnds(delivered=[DORA], failed=[])


class RestartTests(RelayCase):
    async def test_a_restart_resumes_at_once(self):
        await self.start()
        self.peer.replies = {f"RCPT TO:<{DORA}": "450 later", "content": HANG}
        await self.send(DORA)
        await self.settled()
        await self.send(EMIL, size=20_000_000)
        await eventually(self.peer.hanging.is_set)
        await self.server.host.stopService()
        self.peer.replies = {}
        self.server.start()
        await eventually(lambda: len(self.peer.mails) == 2)
        await self.assertEnds(delivered=[DORA, EMIL], failed=[])

    async def test_our_own_time_away_costs_no_mail(self):
        await self.start()
        self.peer.replies = {"MAIL": CLOSE}
        for _ in range(3):
            await self.send(DORA)
        await self.settled()
        await self.server.host.stopService()
        self.clock.advance(3 * 3600)
        self.server.start()
        await self.settled()
        self.peer.replies = {}
        await self.assertEnds(delivered=[DORA] * 3, failed=[])

    async def test_a_stop_waits_for_a_reply_that_is_about_to_come(self):
        await self.start()
        self.peer.replies = {".": HANG}
        await self.send(DORA)
        await eventually(self.peer.hanging.is_set)
        stopping = self.server.host.stopService()
        await eventually(lambda: not self.server.host.relay.running)
        self.peer.released.set()
        await stopping
        self.server.start()
        await self.assertEnds(delivered=[DORA], failed=[])


class CommandTests(RelayCase):
    async def queue(self, *arguments):
        result = await deferToThread(kimfd, "--config", self.server.file, "queue", *arguments)
        return json.loads(result.stdout) if "--json" in arguments else result.stdout + result.stderr

    async def test_list_show_retry_and_drop(self):
        await self.start()
        self.peer.replies = {"RCPT": "450 4.2.2 full\x1b[2J"}
        await self.send(DORA, EMIL)
        await self.send(FRED)
        await self.settled()
        first, second = await self.queue("list", "--json")
        self.assertEqual((first["sender"], first["waiting"], first["attempts"]), (ALICE, 2, 1))
        self.assertEqual(await self.queue("show", first["mail_id"], "--json"), [first])
        self.assertRegex(await self.queue("show", first["id"]), rf"{EMIL} .* 450 4.2.2 full\?")
        self.assertIn(second["id"], await self.queue("list"))
        self.assertIn("is not in the queue", await self.queue("drop", first["id"], "x"))
        await self.queue("drop", first["id"])
        self.peer.replies = {".": HANG}
        await self.queue("retry", "--all")
        await eventually(lambda: self.clock.advance(0.01) or self.peer.hanging.is_set())
        self.assertLess(self.clock.seconds() - self.began, 30)
        self.assertIn("may yet arrive", await self.queue("drop", second["id"]))
        self.peer.released.set()
        await self.assertEnds(delivered=[FRED], failed=[(DORA, "5.3.0"), (EMIL, "5.3.0")])
