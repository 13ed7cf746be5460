"""Large attachments through the sandbox, with curl."""

import filecmp
import json
import random

from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults
from twisted.trial.unittest import TestCase

from tests.support.clients import run
from tests.support.hosts import eventually, scratch
from tests.support.needs import program
from tests.support.sandboxes import SandboxProcess

MB = 2**20


class KASTests(TestCase):
    timeout = 600

    def setUp(self):
        # Each curl takes a thread, and the POP3 client must not wait for one of them.
        self.addCleanup(reactor.suggestThreadPoolSize, reactor.getThreadPool().max)
        reactor.suggestThreadPoolSize(20)
        self.folder = scratch(self)
        self.sandbox = SandboxProcess(self, self.folder)

    def file(self, megabytes):
        path, block = self.folder / f"{megabytes}.bin", random.Random(1).randbytes(MB - 8)
        with path.open("wb") as file:
            for number in range(megabytes):
                file.write(number.to_bytes(8) + block)
        return path

    async def curl(self, *arguments):
        manifest = self.sandbox.manifest
        module = manifest["client_module"]["rsa"]
        result = await run(
            *(program("curl"), "-sS", "--noproxy", "*", "--cacert", manifest["ca"]),
            *("--cert", module["cert"], "--key", module["key"], *arguments),
        )
        return result.stdout

    def as_uploader(self, service, path, *arguments):
        provider = self.sandbox.providers[0]
        user = "{address}:{password}".format(**provider["accounts"][0])
        url = f"https://127.0.0.1:{provider['ports'][service]}{path}"
        return Deferred.fromCoroutine(self.curl("--user", user, *arguments, url))

    def upload(self, file, *options):
        fields = (
            "messageID=1@a",
            f"recipients={self.sandbox.address(0, 1)}",
            "expires=1 Jan 2099 0:00",
        )
        form = [word for field in (*fields, f"attachment=@{file}") for word in ("-F", field)]
        return self.as_uploader("kas", "/attachments/v2.2/attachment/", *form, *options)

    async def used(self):
        limits = json.loads(await self.as_uploader("account_manager", "/AccountLimit/v1.0/limit"))
        return limits["quota"] - limits["remainQuota"]

    async def polling(self, transfer):
        polls = 0
        while not transfer.called:
            await (await self.sandbox.pop3(2)).take_all()
            polls += 1
        self.assertGreater(polls, 2)
        return await transfer

    async def test_700_mb_and_ten_times_100_in_bounded_memory_while_pop3_answers(self):
        sent, fetched = self.file(700), self.folder / "fetched"
        link = json.loads(await self.polling(self.upload(sent)))["sharedLink"]
        reader = f"recipient: {self.sandbox.address(0, provider=1)}"
        await self.polling(Deferred.fromCoroutine(self.curl("-H", reader, "-o", fetched, link)))
        self.assertTrue(filecmp.cmp(sent, fetched, shallow=False))
        smaller = self.file(100)
        answers = await self.polling(gatherResults([self.upload(smaller) for _ in range(10)]))
        self.assertEqual(len({json.loads(answer)["sharedLink"] for answer in answers}), 10)
        self.assertEqual(await self.used(), 1700 * MB)
        self.assertLess(self.sandbox.peak_memory(), 200_000_000)

    async def test_a_crash_leaves_no_file_and_no_reservation(self):
        blobs = self.sandbox.folder / "a" / "store" / "blobs"
        uploading = self.upload(self.file(50), "--limit-rate", "2M")
        await eventually(lambda: list(blobs.glob("incoming/*/*")))
        self.assertGreater(await self.used(), 50 * MB)
        self.sandbox.process.kill()
        await uploading
        self.sandbox.stop()
        self.sandbox = SandboxProcess(self, self.folder)
        self.assertEqual(await self.used(), 0)
        files = [path for path in blobs.rglob("*") if path.is_file()]
        self.assertEqual([path.parent.name for path in files], ["locks"])  # the running host's
