import json
import os
import pty
import subprocess

from twisted.internet.threads import deferToThread

from tests.support.clients import plain
from tests.support.hosts import ALICE, BOB, CAROL, DOMAIN, PASSWORD, HostCase
from tests.support.mails import kim_mail
from tests.support.sandboxes import BIN, kimfd

NEW = f"Dr.Neu@{DOMAIN}"


class AccountTests(HostCase):
    def account(self, provider, *arguments, stdin=""):
        return deferToThread(kimfd, "--config", provider.file, "account", *arguments, stdin=stdin)

    async def json(self, provider, *arguments, stdin=""):
        result = await self.account(provider, *arguments, "--json", stdin=stdin)
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        return json.loads(result.stdout)

    async def test_an_added_account_works_at_once(self):
        provider = await self.provider()
        await self.json(provider, "add", NEW, "--telematik-id", "1-23", stdin=PASSWORD + "\r\n")
        await provider.send(kim_mail(NEW, NEW), NEW, NEW)
        shown = await self.json(provider, "show", NEW.lower())
        self.assertEqual((shown["address"], shown["telematik_id"]), (NEW, "1-23"))
        self.assertEqual((shown["mails"], shown["bytes"]), (1, len((await provider.fetch(NEW))[0])))
        listed = await self.json(provider, "list")
        self.assertEqual([each["address"] for each in listed], [ALICE, BOB, CAROL, NEW])
        self.assertNotIn("argon2", str(listed))
        self.assertRegex((await self.account(provider, "list")).stdout, f"{NEW} +registered +1-23")

    async def test_the_prompt_does_not_show_the_password(self):
        provider = await self.provider()
        terminal, device = pty.openpty()
        self.addCleanup(os.close, terminal)
        self.addCleanup(os.close, device)
        command = [BIN / "kimfd", "account", "add", NEW, "--config", provider.file]
        streams = {"stdin": device, "stdout": device, "stderr": device}
        with subprocess.Popen(command, start_new_session=True, **streams) as process:
            screen = b""
            for prompt in (b"Password:", b"confirmation:", b"locked until"):
                while prompt not in screen:
                    screen += await deferToThread(os.read, terminal, 4096)
                if prompt.endswith(b":"):
                    os.write(terminal, PASSWORD.encode() + b"\n")
        self.assertEqual(process.returncode, 0)
        self.assertNotIn(PASSWORD.encode(), screen)
        await provider.pop3(NEW)

    async def test_refusals(self):
        provider = await self.provider()
        for arguments, password, cause in [
            (("add", NEW), "kurz", "shorter than 12"),
            (("add", ALICE.upper()), PASSWORD, "is taken"),
            (("add", "x@b.kim.telematik"), PASSWORD, "not a domain of this host"),
            (("add", f"x y@{DOMAIN}"), PASSWORD, "the local part"),
            (("add", NEW, "--telematik-id", "x"), PASSWORD, "a Telematik-ID is like"),
            (("show", NEW), "", "there is no account"),
            (("unlock", NEW), "", "there is no account"),
        ]:
            result = await self.account(provider, *arguments, stdin=password)
            self.assertNotEqual(result.returncode, 0)
            self.assertIn(cause, result.stderr)
        self.assertEqual(len(await self.json(provider, "list")), 3)

    async def test_unlock_reaches_the_running_server(self):
        provider = await self.provider()
        client = await provider.smtp()
        for password in ("1", "2", "3", PASSWORD):
            await client.expect(f"AUTH PLAIN {plain(ALICE, password)}", "535")
        self.assertIsNotNone((await self.json(provider, "show", ALICE))["locked_until"])
        self.assertIsNone((await self.json(provider, "unlock", ALICE))["locked_until"])
        await client.log_in(ALICE, PASSWORD)
