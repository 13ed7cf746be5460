"""Where is my mail? From the wire to the console's answer."""

from urllib.parse import urlencode

from kimfd.mail import scribe
from kimfd.ops.console import pages
from tests.ops.admin import AdminCase, page, rows, scrape
from tests.support.hosts import ALICE, BOB, CAROL, DOMAIN, DORA, EMIL, OTHER_DOMAIN, eventually
from tests.support.mails import kim_mail
from tests.support.peers import Peer
from tests.support.postgres import OnPostgres

MESSAGE_ID = "<Befund-Meier@praxis.example>"
DAY = 86400


class TraceTests(AdminCase):
    async def send(self, *recipients, reply="250", **headers):
        mail = kim_mail(ALICE, recipients[0], headers={"Message-ID": MESSAGE_ID, **headers})
        self.assertStarts(await self.server.send(mail, ALICE, *recipients), reply)

    async def trace(self, text=MESSAGE_ID):
        found = rows(await page(self.port, f"/trace?{urlencode({'q': text})}"))
        return [f"{kind} {words}" for _, kind, words in found]

    async def after(self, seconds, job):
        await job.idle()
        self.clock.advance(seconds)
        job.wake()
        await job.idle()

    async def test_from_acceptance_to_deletion(self):
        await self.start()
        await self.send(BOB)
        await self.server.fetch(BOB)
        story = [f"Accepted into the mailbox of {BOB}", f"Fetched by {BOB}", f"Deleted by {BOB}"]
        for text in (
            MESSAGE_ID,
            MESSAGE_ID[1:-1],
            f" Message-ID: {MESSAGE_ID}",
            ALICE,
            BOB.upper(),
        ):
            self.assertEqual(await self.trace(text), story, text)
        for text in (CAROL, "bob", "%", "\0", ""):
            self.assertEqual(await self.trace(text), [], text)
        self.assertNotIn("meier", str(await self.server.query("SELECT * FROM trace")).lower())

    async def test_a_stop_loses_nothing(self):
        await self.start()
        await self.send(BOB)
        client = await self.server.pop3(BOB)
        for _ in range(2):
            await client.text("RETR 1")
        await self.server.restart()
        kinds = await self.server.query("SELECT kind FROM trace ORDER BY id")
        self.assertEqual(kinds, [("delivered",), ("fetched",)])

    async def test_refusals_and_failures_say_why(self):
        await self.start()
        await self.send(BOB, reply="554", Subject="Befund")
        await self.send(CAROL, reply="550", From=BOB)
        await self.send(f"nobody@{DOMAIN}")
        forged = "the From header does not match MAIL FROM"
        report = f"Accepted into the mailbox of {ALICE}"
        self.assertEqual(
            await self.trace(),
            [
                report,
                f"Failed for nobody@{DOMAIN} 550 5.1.1 No such mailbox",
                f"Refused for {CAROL} 550 5.7.1 Bad sender: {forged}",
                report,
                f"Refused for {BOB} 554 5.6.0 fdgerr_2: the Subject header is not KOM-LE-Nachricht",
            ],
        )

    async def test_the_relay_tells_of_each_change(self):
        peer = Peer(self)
        peer.replies["RCPT"] = "451 4.2.0 busy"
        await self.start(relay={"routes": {OTHER_DOMAIN: peer.route}})
        await self.send(DORA)
        for tries in (1, 2):
            sql = "SELECT 1 FROM queue WHERE attempts = ?"
            await eventually(lambda sql=sql, tries=tries: self.server.query(sql, tries))
            if tries == 2:
                peer.replies.clear()
            await self.after(60, self.server.host.relay.poll)
        await eventually(lambda: self.logged("relayed to"))
        self.assertEqual(
            await self.trace(),
            [
                f"Accepted into the queue for {DORA}",
                f"Delayed for {DORA} (4.2.0): 451 4.2.0 busy",
                f"Relayed for {DORA} to 127.0.0.1",
            ],
        )
        self.assertEqual((await scrape(self.port))["kimfd_relay_seconds_sum",], 120)

    async def test_each_event_lasts_for_the_log_period(self):
        await self.start(log={"retention": "2d"}, mail={"retention": "1d"})
        await self.send(BOB)
        await self.after(DAY, self.server.host.retention)
        self.assertEqual(len(await self.trace()), 2)
        await self.after(DAY + 1, self.server.host.forgetting)
        self.assertEqual(await self.trace(), [f"Expired in the mailbox of {BOB}"])
        self.assertEqual(await self.server.query("SELECT kind FROM trace"), [("expired",)])

    async def test_refusals_cannot_fill_the_disk(self):
        self.patch(scribe, "REFUSALS_PER_HOUR_AND_PEER", 3)
        self.patch(scribe, "REFUSALS_PER_HOUR", 4)
        await self.start()
        stranger, peer = await self.server.smtp(), await self.server.peer()
        await stranger.expect("EHLO desk", "250")
        await stranger.expect(f"MAIL FROM:<{BOB}>", "530")
        await peer.expect(f"MAIL FROM:<{DORA}>", "250")
        user = await self.server.smtp(ALICE)
        for _ in range(5):
            await peer.expect(f"RCPT TO:<{EMIL}>", "550")
        for _ in range(2):
            await user.expect(f"MAIL FROM:<{BOB}>", "550")
        self.assertEqual([len(await self.trace(who)) for who in (BOB, EMIL, ALICE)], [0, 3, 1])
        self.assertEqual((await scrape(self.port))["kimfd_trace_dropped_total",], 3)
        self.clock.advance(3600)
        await (await self.server.smtp(ALICE)).expect(f"MAIL FROM:<{BOB}>", "550")
        self.assertEqual(len(await self.trace(ALICE)), 2)

    async def test_pages_leave_nothing_out(self):
        self.patch(pages, "TRACE_PAGE_SIZE", 50)
        await self.start()
        unknown = [f"n{number}@{DOMAIN}" for number in range(120)]
        await self.send(*unknown)
        seen, links = [], [f"trace?q={ALICE}"]
        while links:
            shown = await page(self.port, f"/{links[0]}")
            seen += shown.xpath("//td/a/text()")
            links = shown.xpath("//a[. = 'Older events']/@href")
        self.assertEqual(sorted(seen), sorted([*unknown, ALICE]))


class PostgresTraceTests(OnPostgres, TraceTests):
    pass
