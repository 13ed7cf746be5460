"""gemSpec_FD_KOMLE 4.2 and 4.4: attachments and the limits of an account."""

import random
import uuid
from urllib.parse import urlsplit

from kimfd.dates import format_date
from tests.conformance.kim.case import DAY, LISTENER, KIMCase, command, stored
from tests.conformance.marks import shows
from tests.support.hosts import (
    ALICE,
    BOB,
    DORA,
    EMIL,
    PASSWORD,
    Provider,
    client_module,
    eventually,
    scratch,
    write_config,
)
from tests.support.kas import KASCase
from tests.support.mails import in_blocks
from tests.support.web import basic

CONTENT = random.Random(2).randbytes(300_000)


class AttachmentTests(KASCase):
    version = "v2.2"

    @shows("A_19380", "A_19381", "A_19379")
    async def test_only_its_own_random_https_link_leads_to_an_attachment(self):
        await self.start(kas={"public_address": "kas.a.kim.telematik:443"})
        links = [(await self.post(self.form(text))).json["sharedLink"] for text in ("1", "2")]
        for link, content in zip(map(urlsplit, links), (b"1", b"2"), strict=True):
            folder, _, name = link.path.rpartition("/")
            self.assertEqual((link.scheme, link.netloc), ("https", "kas.a.kim.telematik"))
            self.assertEqual(uuid.UUID(name).version, 4)
            self.assertEqual((await self.get(link.path)).body, content)
        for other in ("", name[:-1], uuid.uuid4(), *(path.name for path in self.server.files())):
            self.assertIn((await self.get(f"{folder}/{other}")).status, (404, 405))

    @shows("A_22410", "A_22428", "A_19370")
    async def test_a_recipient_downloads_with_content_length_and_others_get_401(self):
        await self.start()
        path = await self.upload(iter(in_blocks(self.form(CONTENT), 9999)))
        answer = await self.get(path, DORA)
        self.assertEqual(answer.headers["Content-Length"], str(len(CONTENT)))
        self.assertTrue(answer.body == CONTENT)
        for stranger in (EMIL, BOB, None):
            self.assertEqual((await self.get(path, stranger)).status, 401)

    @shows("A_21386")
    async def test_an_upload_needs_the_password_of_the_mailbox(self):
        await self.start()
        for options in ({"Authorization": None}, {"password": "wrong"}, {"user": DORA}):
            answer = await self.post(self.form(), **options)
            self.assertEqual(answer.status, 401)
            self.assertStarts(answer.headers["WWW-Authenticate"], "Basic")
        await self.upload(user=ALICE, password=PASSWORD)

    @shows("A_19378", "A_22427")
    async def test_one_byte_too_many_is_refused_with_or_without_content_length(self):
        await self.start(mail={"max_size": "100KB"})
        body = self.form(CONTENT[: 102400 + 1])
        for sent in (body, iter(in_blocks(body, 9999))):
            self.assertEqual((await self.post(sent)).status, 413)
        await eventually(lambda: not self.server.files())
        await self.upload(self.form(CONTENT[:102400]))

    @shows("A_19375")
    async def test_form_fields_may_be_utf_8(self):
        await self.start()
        fields = {"messageID": "<grüße@x>", "recipients": f"Dr. Şahin <{DORA}>"}
        path = await self.upload(self.form(expires="5 März 2044 09:03", **fields))
        self.assertEqual((await self.get(path)).status, 200)

    @shows("A_19519")
    async def test_max_mail_size_is_still_served(self):
        await self.start()
        answer = await self.http("GET", "/attachments/v2.2/MaxMailSize")
        self.assertEqual(answer.json, {"MaxMailSize": 734003200})

    @shows("A_22411", "A_22412")
    async def test_too_many_downloads_get_429(self):
        await self.start(kas={"downloads_per_hour": 2})
        path = await self.upload()
        self.assertEqual([(await self.get(path)).status for _ in range(3)], [200, 200, 429])

    @shows("A_22418", "A_22419")
    async def test_an_upload_over_the_quota_gets_507(self):
        await self.start(accounts={"quota": "500KB"})
        for user, status in ((ALICE, 201), (ALICE, 507), (BOB, 201)):
            self.assertEqual((await self.post(self.form(CONTENT), user)).status, status)

    @shows("A_19385", "A_19383")
    async def test_an_attachment_goes_at_its_expires_and_no_copy_stays(self):
        await self.start()
        expires = format_date(self.clock.seconds() + 5 * DAY)
        path = await self.upload(self.form(CONTENT, expires=expires))
        self.clock.advance(5 * DAY - 1)
        self.assertEqual((await self.get(path)).status, 200)
        self.assertTrue(CONTENT in stored(self.server))
        self.clock.advance(61)
        self.assertEqual((await self.get(path)).status, 404)
        await eventually(lambda: not self.server.files())
        self.assertFalse(CONTENT[:64] in stored(self.server))

    @shows("A_19384")
    async def test_a_backup_brings_an_attachment_back_on_an_empty_host(self):
        await self.start()
        path, backup = await self.upload(self.form(CONTENT)), scratch(self)
        await command(self.server, "backup", backup)
        await self.server.host.stopService()
        self.server.file = write_config(scratch(self), kas=LISTENER)
        await command(self.server, "restore", backup)
        self.server = Provider(self, self.server.file)
        self.assertTrue((await self.get(path)).body == CONTENT)


class LimitTests(KIMCase):
    def limits(self, headers):
        return self.http("GET", "/AccountLimit/v1.0/limit", None, headers, client_module())

    @shows("A_22413", "A_22416", "KOM-LE-A_2139")
    async def test_the_limits_of_an_account_with_700_mb_as_the_default(self):
        await self.start(accounts={"quota": "1GB"})
        self.assertEqual(
            (await self.limits(basic(ALICE, PASSWORD))).json,
            {"dataTimeToLive": 90, "maxMailSize": 734003200, "quota": 2**30, "remainQuota": 2**30},
        )

    @shows("A_22414")
    async def test_the_limits_need_basic_authentication(self):
        await self.start()
        for headers in ({}, basic(ALICE, "wrong")):
            answer = await self.done(self.limits(headers), 401)
            self.assertStarts(answer.headers["WWW-Authenticate"], "Basic")
