"""Who gets in at the admin port."""

import base64

from kimfd.config import ConfigError
from tests.ops.admin import AdminCase, ask, page
from tests.support.hosts import ALICE, scratch

TOKEN = "0123456789abcdef" * 2
PATHS = ("/", "/livez", "/readyz", "/metrics", "/accounts", f"/trace?q={ALICE}", "/queue")


def basic(text):
    return f"Basic {base64.b64encode(text.encode()).decode()}"


class AccessTests(AdminCase):
    def token_file(self, text):
        file = scratch(self) / "token"
        file.write_text(text)
        return {"token_file": str(file)}

    async def statuses(self, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return {(await ask(self.port, path, headers)).status for path in PATHS}

    async def test_off_loopback_it_needs_a_good_token(self):
        for admin in [
            {"interface": "0.0.0.0"},
            self.token_file("short\n"),
            self.token_file(""),
            {"token_file": "missing"},
        ]:
            with self.assertRaisesRegex(ConfigError, "admin.token_file"):
                await self.start(admin)

    async def test_a_token_guards_every_path(self):
        await self.start(self.token_file(f"{TOKEN}\r\n"))
        self.assertEqual(await self.statuses(), {401})
        self.assertStarts((await ask(self.port, "/")).headers["WWW-Authenticate"], "Basic ")
        for wrong in ("Bearer", f"Bearer {TOKEN}x", "Bearer ä", "Basic ä", basic(f"{TOKEN}:")):
            self.assertEqual(await self.statuses(Authorization=wrong), {401}, wrong)
        for right in (f"Bearer {TOKEN}", basic(f"anyone:{TOKEN}")):
            self.assertEqual(await self.statuses(Authorization=right, Host="mail.example"), {200})

    async def test_without_a_token_only_loopback_names_count(self):
        await self.start()
        for name in ("other.example:9464", "localhost.example", "127.0.0.1.example", "[::2]"):
            self.assertEqual(await self.statuses(Host=name), {403}, name)
        for name in ("LOCALHOST", "localhost:8000", "127.0.0.1:1", "[::1]:9464"):
            self.assertEqual(await self.statuses(Host=name), {200}, name)

    async def test_other_sites_may_link_but_not_load(self):
        await self.start()
        for site in ("cross-site", "same-site"):
            self.assertEqual(
                await self.statuses(Sec_Fetch_Site=site, Sec_Fetch_Dest="image"), {403}
            )
        link = {"Sec_Fetch_Site": "cross-site", "Sec_Fetch_Dest": "document"}
        self.assertEqual(await self.statuses(**link), {200})

    async def test_an_action_needs_our_own_form(self):
        await self.start()
        await self.guess(ALICE)
        [key] = (await page(self.port, "/accounts")).xpath("//input[@name='key']/@value")
        form = {"address": ALICE, "key": key}
        for path, headers, fields, status in [
            ("/unlock", None, {"address": ALICE}, 403),
            ("/unlock", None, {**form, "key": "ä"}, 403),
            ("/unlock", {"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "document"}, form, 403),
            (f"/unlock?address={ALICE}&key={key}", None, None, 405),
            ("/unlock", None, {**form, "address": "nobody"}, 404),
        ]:
            self.assertEqual((await ask(self.port, path, headers, fields)).status, status)
        self.assertTrue(await self.server.query("SELECT 1 FROM lockouts"))
        self.assertEqual((await ask(self.port, "/unlock", None, form)).status, 303)
        await self.server.pop3(ALICE)
