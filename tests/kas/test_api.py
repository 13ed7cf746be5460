"""The attachment service through real TLS sockets."""

import errno
import os
import random
import re

from twisted.internet.defer import gatherResults

from kimfd.dates import format_date
from tests.support.clients import plain, tls_context
from tests.support.hosts import (
    ALICE,
    BOB,
    DORA,
    EMIL,
    PASSWORD,
    eventually,
    pki,
    provider_identity,
)
from tests.support.kas import DAY, FORM, KASCase, multipart
from tests.support.mails import in_blocks
from tests.support.web import basic

CONTENT = random.Random(1).randbytes(700_000)


class RoundTripTests(KASCase):
    async def test_each_version(self):
        await self.start(kas={"public_address": "kas.a.kim.telematik:443"})
        for self.version, stranger in (("v2.2", 401), ("v2.3", 403), ("v2.4", 403)):
            answer = await self.post(self.form(CONTENT), Host="evil.example")
            pattern = (
                rf"https://kas\.a\.kim\.telematik(/attachments/{self.version}/attachment/.{{36}})"
            )
            path = re.fullmatch(pattern, answer.json["sharedLink"])[1]
            for reader in (DORA, DORA.upper(), ALICE):
                answer = await self.get(path, reader)
                self.assertEqual(answer.headers["Content-Length"], str(len(CONTENT)))
                self.assertTrue(answer.body == CONTENT)
            for reader in (EMIL, "nonsense", f"{DORA}, {EMIL}"):
                self.assertEqual((await self.get(path, reader)).status, stranger)
            self.assertEqual((await self.get(path, None)).status, 401 if stranger == 401 else 400)
            self.assertEqual((await self.get(path[:-1])).status, 404)
            probed = (await self.get(path, method="HEAD")).status
            self.assertEqual(probed, 200 if self.version == "v2.4" else 405)
            size = await self.http("GET", f"/attachments/{self.version}/MaxMailSize")
            self.assertEqual(size.json, {"MaxMailSize": 734003200})
            self.assertEqual(self.logged(path[-36:]), [])
        self.assertEqual((await self.http("GET", "/MaxMailSize")).json, size.json)

    async def test_only_client_modules_get_through_the_handshake(self):
        await self.start()
        await self.assertAlert(self.server.connect("kas", provider_identity()), "UNSUPPORTED_CERT")
        bare = tls_context(pki().ca_bundle)
        await self.assertAlert(self.server.connect("kas", context=bare), "HANDSHAKE_FAILURE")

    async def test_uploads_as_clients_send_them(self):
        await self.start()
        file, ident = ("attachment", CONTENT, f"Content-Length: {len(CONTENT)}"), ("messageID", "x")
        for recipients, expires, tail, chunked in [
            ([f"{DORA}, {EMIL}"], "Mon, 15 Aug 44 15:52:01 +0000", "/", False),
            ([f'["<{DORA}>","<{EMIL}>"]'], "5 Mar 2044 09:03", "", False),
            ([f'["{DORA}","<{EMIL}>"]'], "5 Mar 2044 09:03", "", False),
            ([DORA.title(), EMIL], "Thu, 5 Mar 2044 09:03:01 GMT", "", True),
            (
                [f'"Müller, D" <{DORA}>,x@example.com', f"Ö, E <{EMIL}>"],
                "5 März 2044 09:03",
                "",
                False,
            ),
            (
                [f'["{DORA}","{EMIL}"]'],
                "Do., 5 März 2044 09:03:01 +0100".encode("latin-1"),
                "",
                True,
            ),
        ]:
            parts = [file, ("expires", expires), *(("recipients", r) for r in recipients), ident]
            for body in (multipart(parts), multipart([*parts[::-1], ("later", "addition")])):
                path = await self.upload(
                    iter(in_blocks(body, 9999)) if chunked else body, tail=tail
                )
                for reader in (DORA, EMIL):
                    self.assertTrue((await self.get(path, reader)).body == CONTENT)

    async def test_a_missing_or_bad_field_is_named(self):
        await self.start(mail={"max_recipients": 2})
        fields = ("messageID", "recipients", "expires", "attachment")
        for body, cause in [
            *((self.form(**{name: None}), f"{name} is missing") for name in fields),
            *((self.form(**{name: ""}), name) for name in fields),
            (self.form(expires="tomorrow"), "expires is no date"),
            (self.form(recipients=f"{DORA}, nonsense"), "recipients: an entry is no address"),
            (self.form(recipients=f"<{DORA}> <{EMIL}>"), "recipients: a comma is missing"),
            (self.form(recipients="a+b@b.kim.telematik"), "recipients: the local part"),
            (self.form(recipients=f"{DORA},{EMIL},{BOB}"), "recipients holds over 2"),
            (self.form(messageID="x" * 600_000), "the fields beside attachment"),
            (multipart([("attachment", "1"), ("attachment", "2")]), "attachment is given twice"),
            (multipart([("x", "")] * 2001), "malformed"),
            (self.form(CONTENT)[:-10], "malformed"),
        ]:
            status, message = (await self.post(body)).refusal
            self.assertEqual(status, 400, cause)
            self.assertIn(cause, message)
        self.assertEqual((await self.post(b"{}", **{"Content-Type": "text/plain"})).status, 400)
        self.assertEqual((self.server.files(), await self.used()), ([], 0))

    async def test_a_broken_download_resumes(self):
        await self.start()
        path, size = await self.upload(self.form(CONTENT)), len(CONTENT)
        for asked, start, stop in [
            ("300000-", 300000, size),
            ("5-9", 5, 10),
            ("-7", size - 7, size),
        ]:
            answer = await self.get(path, Range=f"bytes={asked}")
            self.assertEqual(answer.status, 206)
            self.assertEqual(answer.headers["Content-Range"], f"bytes {start}-{stop - 1}/{size}")
            self.assertTrue(answer.body == CONTENT[start:stop])
        for headers, status in [
            ({"Range": f"bytes={size}-"}, 416),
            ({"Range": "bytes=0-1,5-6"}, 200),
            ({"Range": "bytes=0-1", "If-Range": '"other"'}, 200),
            ({"Range": "bytes=0-99999999", "If-Range": answer.headers["ETag"]}, 206),
        ]:
            self.assertEqual((await self.get(path, **headers)).status, status)

    async def test_too_many_downloads(self):
        await self.start(kas={"downloads_per_hour": 2})
        path = await self.upload()
        await gatherResults([self.get(path), self.get(path, DORA.upper())])
        self.clock.advance(600)
        answer = await self.get(path)
        self.assertEqual((answer.status, answer.headers["Retry-After"]), (429, "3000"))
        self.assertEqual((await self.get(path, ALICE)).status, 200)
        self.clock.advance(3000)
        self.assertEqual((await self.get(path)).status, 200)

    async def test_only_the_uploader_deletes(self):
        await self.start()
        path = await self.upload(self.form(CONTENT))
        probed = await self.get(path, method="HEAD")
        self.assertEqual(probed.headers["Content-Length"], str(len(CONTENT)))
        self.assertEqual((await self.get(path, EMIL, "HEAD")).status, 404)
        for headers, status in [
            ({}, 401),
            (basic(BOB, PASSWORD), 404),
            (basic(ALICE, PASSWORD), 200),
        ]:
            self.assertEqual((await self.http("DELETE", path, None, headers)).status, status)
        self.assertEqual((self.server.files(), await self.used()), ([], 0))
        self.assertEqual((await self.get(path)).status, 404)

    async def test_expiry_is_capped_by_the_accounts_time_to_live(self):
        await self.start(accounts={"data_time_to_live": "30d"})
        now = self.clock.seconds()
        paths = [
            await self.upload(self.form(expires=format_date(now + days * DAY)))
            for days in (5, 400, -1)
        ]
        for moment, left in ((5 * DAY - 1, 3), (5 * DAY + 60, 2), (30 * DAY - 1, 2), (31 * DAY, 0)):
            self.clock.advance(now + moment - self.clock.seconds())
            self.assertEqual([(await self.get(path)).status for path in paths].count(200), left)
            await eventually(lambda left=left: len(self.server.files()) == left)
            self.assertEqual(await self.used(), left * len(b"content"))
        self.assertEqual(await self.server.query("SELECT * FROM attachment_readers"), [])


class RefusalTests(KASCase):
    async def begin(self, length, user=ALICE, password=PASSWORD):
        """Send only the header. Returns the client and the first status."""
        client = await self.server.connect("kas")
        lines = [
            *("POST /attachments/v2.2/attachment/ HTTP/1.1", "Host: x", "Expect: 100-continue"),
            *(f"Content-Type: {FORM}", f"Content-Length: {length}"),
            f"Authorization: {basic(user, password)['Authorization']}\r\n",
        ]
        return client, int((await client.say("\r\n".join(lines))).split()[1])

    async def assertNothingLeft(self):
        async def clean():
            return not self.server.files() and not await self.used()

        await eventually(clean)

    async def test_refusals_come_before_100_continue(self):
        await self.start(accounts={"quota": "1MB"})
        await self.server.deregister(BOB)
        for arguments, status in [
            ((1000, ALICE, "wrong"), 401),
            ((1000, BOB), 401),
            ((10_000_000_000,), 413),
            ((2_000_000,), 507),
            ((1000,), 100),
        ]:
            self.assertEqual((await self.begin(*arguments))[1], status)

    async def test_a_client_that_sends_anyway_reads_the_status(self):
        await self.start(mail={"max_size": "10MB"}, accounts={"quota": "5MB"})
        for size, password, status in ((8, "wrong", 401), (25, PASSWORD, 413), (8, PASSWORD, 507)):
            answer = await self.post(self.form(bytes(size * 10**6)), password=password)
            self.assertEqual(answer.status, status)

    async def test_size_and_quota_hold_on_the_bytes_counted(self):
        await self.start(mail={"max_size": "1MB"}, accounts={"quota": "1536KB"})
        for chunked in (False, True):
            for size, status in ((2**20 + 1, 413), (2**20, 201), (2**19 + 1, 507), (2**19, 201)):
                body, user = self.form(bytes(size)), BOB if chunked else ALICE
                answer = await self.post(iter(in_blocks(body, 50_000)) if chunked else body, user)
                self.assertEqual(answer.status, status, (chunked, size))
            self.assertEqual(await self.used(user), 1536 * 1024)

    async def test_tiny_uploads_cannot_swell_the_index(self):
        await self.start(accounts={"quota": "1MB"})
        body = self.form(b"x", recipients=",".join(f"r{n}@b.kim.telematik" for n in range(499)))
        self.assertEqual([(await self.post(body)).status for _ in range(5)], [201] * 4 + [507])
        self.assertEqual(await self.used(), 4)

    async def test_parallel_uploads_cannot_overrun_the_quota(self):
        await self.start(accounts={"quota": "1MB"})
        begun = [await self.begin(400_000) for _ in range(3)]
        self.assertEqual([status for _, status in begun], [100, 100, 507])
        self.server.host.sweeps.wake()
        await self.server.host.sweeps.idle()
        self.assertEqual(await self.used(), 800_000)
        for client, _ in begun:
            client.close()
        await self.assertNothingLeft()
        body = in_blocks(self.form(bytes(400_000)), 10_000)
        answers = await gatherResults([self.post(iter(body)) for _ in range(6)])
        stored = [answer.status for answer in answers].count(201)
        self.assertIn(stored, (1, 2))
        self.assertEqual(await self.used(), stored * 400_000)

    async def test_a_cut_or_stalled_upload_leaves_nothing(self):
        await self.start()
        body = self.form(bytes(4_000_000))
        for end in (lambda client: client.close(), lambda client: self.clock.advance(60)):
            client, _ = await self.begin(len(body))
            await client.write(body[:2_000_000])
            await eventually(self.server.files)
            await eventually(lambda end=end, client=client: end(client) or not self.server.files())
            await self.assertNothingLeft()

    async def test_a_full_disk_leaves_nothing(self):
        def full(*_):
            raise OSError(errno.ENOSPC, "No space left on device")

        await self.start()
        for call in ("statvfs", "fstatvfs", "fsync"):
            patch = self.patch(os, call, full)
            self.assertEqual((await self.post(self.form(CONTENT))).status, 507)
            patch.restore()
            await self.assertNothingLeft()

    async def test_an_account_that_is_deregistered_meanwhile(self):
        await self.start()
        body = self.form()
        client, _ = await self.begin(len(body))
        await client.reply()
        await self.server.deregister(ALICE)
        await client.write(body)
        self.assertStarts(await client.reply(), "HTTP/1.1 401")
        await self.assertNothingLeft()

    async def test_wrong_passwords_count_everywhere(self):
        await self.start()
        for _ in range(3):
            await self.post(self.form(), password="wrong")
        client = await self.server.smtp()
        self.assertIn("try again in", await client.say(f"AUTH PLAIN {plain(ALICE, PASSWORD)}"))
