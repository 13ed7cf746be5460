"""`twistd kimfd --sandbox` as its users run it."""

import hashlib
import os
import re
import socket
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

from twisted.internet.threads import deferToThread
from twisted.trial.unittest import TestCase

from kimfd import config
from tests.support.clients import without_trace
from tests.support.hosts import eventually, scratch
from tests.support.mails import big_kim_mail, kim_mail
from tests.support.names import resolver
from tests.support.needs import PROJECT, program
from tests.support.reports import report_fields
from tests.support.sandboxes import BIN, TWISTD, SandboxProcess, kimfd


class SandboxTests(TestCase):
    timeout = 600

    def setUp(self):
        self.folder = scratch(self)
        self.sandbox = SandboxProcess(self, self.folder)

    async def only_mail(self, account, provider):
        async def fetch():
            return await (await self.sandbox.pop3(account, provider)).take_all()

        (mail,) = await eventually(fetch)
        return mail

    async def test_the_printed_curl_lines_send_and_fetch_the_sample(self):
        program("curl")
        lines = [line for line in self.sandbox.output().splitlines() if line.startswith("  curl ")]
        _, fetched, _ = [subprocess.check_output(line, shell=True, timeout=60) for line in lines]
        sample = Path(self.sandbox.manifest["sample_mail"]).read_bytes()
        self.assertEqual(without_trace(fetched), sample)
        self.assertTrue((await self.only_mail(0, provider=1)).endswith(sample))

    async def test_the_sample_goes_from_a_to_b_and_its_success_report_comes_back(self):
        sandbox = self.sandbox
        sample = Path(sandbox.manifest["sample_mail"]).read_bytes()
        sender, recipient = sandbox.address(0), sandbox.address(0, provider=1)
        await (await sandbox.smtp(0)).send(sample, sender, recipient, notify="SUCCESS")
        added_by_a = rb"Received: .*\r\n\tby mail\.a\.kim\.telematik .*\r\n\t.*\r\n"
        relayed = without_trace(await self.only_mail(0, provider=1))
        self.assertEqual(relayed[re.match(added_by_a, relayed).end() :], sample)
        report = report_fields(await self.only_mail(0, provider=0))
        self.assertEqual(
            (report["action"], report["final-recipient"], report["reporting-mta"]),
            ("delivered", f"rfc822;{recipient}", "dns;mail.b.kim.telematik"),
        )

    async def test_the_name_server_knows_both_providers(self):
        port = self.sandbox.manifest["dns"]["port"]
        names = resolver(self, port)
        for service, name in [("_fdkimsmtp", "smtps"), ("_fdkimpop", "pop3s")]:
            found = await names.services(f"{service}._tcp.kim.telematik")
            self.assertCountEqual(
                [(location.host, location.port) for location in found],
                [(f"mail.{p['domain']}", p["ports"][name]) for p in self.sandbox.providers],
            )
        self.assertEqual(await names.mail_hosts("b.kim.telematik"), ["mail.b.kim.telematik"])
        self.assertEqual(await names.addresses("mail.b.kim.telematik"), ["127.0.0.1"])

    def test_the_manuals_openssl_line_opens_the_sample(self):
        program("openssl")
        manual = (PROJECT / "docs" / "sandbox.md").read_text()
        script = re.search(r"```sh\n(python -c.*?)```", manual, re.S)[1]
        environment = {
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "MAIL": self.sandbox.manifest["sample_mail"],
            "KEY": self.sandbox.providers[0]["accounts"][1]["card"]["key"],
        }
        opened = subprocess.check_output(script, shell=True, env=environment, timeout=60)
        self.assertIn(b"smime-type=signed-data", opened)

    def test_manifest(self):
        manifest = self.sandbox.manifest
        self.assertLessEqual(
            {"rsa", "ecc", "p256", "expired", "revoked"}, set(manifest["client_module"])
        )
        files = [manifest["ca"], *(i["key"] for i in manifest["client_module"].values())]
        files += [manifest["trust"]["anchor"], manifest["trust"]["tsl"]]
        trust_port = urlsplit(manifest["trust"]["ocsp_url"]).port
        self.assertRaises(OSError, socket.create_connection, ("127.0.0.2", trust_port))
        for provider, name in zip(manifest["providers"], "ab", strict=True):
            self.assertEqual(provider["domain"], f"{name}.kim.telematik")
            self.assertEqual(kimfd("check-config", provider["config"]).returncode, 0)
            self.assertEqual(len(provider["accounts"]), 8)
            files += [provider["tls_client"]["cert"], provider["accounts"][7]["card"]["key"]]
            for port in provider["ports"].values():
                socket.create_connection(("127.0.0.1", port)).close()
                self.assertRaises(OSError, socket.create_connection, ("127.0.0.2", port))
        self.assertTrue(all(Path(f).is_absolute() and Path(f).is_file() for f in files))

    async def test_a_second_start_keeps_mail_keys_and_settings_even_after_a_kill(self):
        first = self.sandbox
        sender, recipient = first.address(0), first.address(1)
        mail = kim_mail(sender, recipient)
        client = await first.smtp(0)
        await client.send(mail, sender, recipient)
        await client.start(sender, recipient)
        await client.write(kim_mail(sender, recipient, size=20_000_000))
        first.process.kill()
        first.stop()
        incoming = first.folder / "a" / "store" / "blobs" / "incoming"
        self.assertTrue(list(incoming.glob("*/*")))
        with open(first.providers[0]["config"], "a") as file:
            file.write('\n[mail]\nmax_size = "1MB"\n[relay]\nretry_period = "1m"\n')
        keys = {path: path.read_bytes() for path in (first.folder / "pki").rglob("*.pem")}

        second = SandboxProcess(self, self.folder)
        self.assertEqual({path: path.read_bytes() for path in keys}, keys)
        self.assertEqual(second.providers[0]["accounts"], first.providers[0]["accounts"])
        self.assertEqual(list(incoming.glob("*/*")), [])
        relay = config.load(Path(second.providers[0]["config"])).relay
        self.assertEqual(relay.retry_period, 60)
        self.assertEqual(
            relay.routes["b.kim.telematik"].port, second.providers[1]["ports"]["smtps"]
        )
        self.assertIn("SIZE 1048576", await (await second.smtp(0)).say("EHLO desk"))
        fetched = await (await second.pop3(1)).take_all()
        self.assertEqual([without_trace(each) for each in fetched], [mail])

    def test_a_taken_folder_or_port_is_named(self):
        port = self.sandbox.providers[0]["ports"]["smtps"]
        for arguments, cause in [
            (["--sandbox", self.sandbox.folder], "another sandbox is running"),
            (["--config", self.sandbox.providers[0]["config"]], f"port {port}: Address already"),
            (["--sandbox", "/dev/null/x"], "cannot set up a sandbox"),
        ]:
            result = subprocess.run(
                [*TWISTD, *arguments], capture_output=True, text=True, timeout=60
            )
            self.assertEqual(result.returncode, 1)
            self.assertIn(cause, result.stdout + result.stderr)
            self.assertNotIn("Traceback", result.stdout + result.stderr)
        self.assertTrue((self.sandbox.folder / "sandbox.json").exists())

    async def test_700_mb_in_and_out_in_bounded_memory_while_others_are_served(self):
        sandbox = self.sandbox
        sender, recipient = sandbox.address(0), sandbox.address(1)
        sent, fetched = hashlib.sha256(), hashlib.sha256()

        async def serving_others(transfer):
            running, polls = deferToThread(transfer), 0
            while not running.called:
                await (await sandbox.pop3(2)).take_all()
                polls += 1
            await running
            self.assertGreater(polls, 2)

        def upload():
            for block in big_kim_mail(sender, recipient, 700 * 2**20):
                sent.update(block)
                smtp.socket.sendall(block)

        def download():
            for _ in range(4):  # Return-Path and Received
                size[0] -= len(pop3.file.readline())
            while size[0]:
                block = pop3.file.read(min(size[0], 2**20))
                fetched.update(block)
                size[0] -= len(block)

        smtp = await sandbox.smtp(0)
        await smtp.start(sender, recipient)
        await serving_others(upload)
        await smtp.expect(".", "250")
        pop3 = await sandbox.pop3(1)
        size = [int((await pop3.expect("RETR 1", "+OK")).split()[1])]
        self.assertGreater(size[0], 699 * 2**20)
        for _ in range(100):  # meanwhile, the reader takes nothing
            await (await sandbox.pop3(2)).take_all()
        await serving_others(download)
        self.assertEqual(await pop3.reply(), ".")
        self.assertEqual(fetched.digest(), sent.digest())
        self.assertLess(sandbox.peak_memory(), 150_000_000)
