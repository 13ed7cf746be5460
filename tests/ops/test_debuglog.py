"""The debug log, from its command to its file."""

import json
import time

from click.testing import CliRunner

from kimfd import debug
from kimfd.cli import main
from kimfd.ops import debuglog
from tests.support.hosts import ALICE, BOB, Provider
from tests.support.kas import KASCase
from tests.support.mails import kim_mail


class DebugLogTests(KASCase):
    async def start(self, **log):
        await super().start(log=log)
        self.hosts = [self.server]
        self.folder = self.server.file.parent / log.get("folder", "store")
        self.folder.mkdir(exist_ok=True)
        self.patch(time, "time", self.clock.seconds)

    def invoke(self, *arguments):
        options = ["--json", "--config", str(self.server.file)]
        return CliRunner().invoke(main, ["debug-log", *arguments, *options])

    async def command(self, *arguments):
        result = self.invoke(*arguments)
        self.assertEqual(result.exit_code, 0, result.output)
        await self.wait(debuglog.INTERVAL)
        return json.loads(result.output)

    async def wait(self, seconds):
        for step in (0, seconds):
            self.clock.advance(step)
            for provider in self.hosts:
                await provider.host.debug_log.poll.idle()

    def noted(self, text):
        debug.note(self, text)
        return "".join(file.read_text() for file in self.folder.glob("debug-*")).count(text)

    async def test_off_until_asked_for_and_deleted_afterwards(self):
        await self.start()
        self.assertEqual((await self.command("status"), debug.readers), ({"state": "off"}, []))
        state = await self.command("on")
        self.assertEqual((state["state"], self.noted("> RETR")), ("on", 1))
        self.assertEqual(self.logged("RETR"), [])
        self.assertEqual(await self.command("off"), {"state": "off"})
        self.assertEqual((list(self.folder.glob("debug-*")), debug.readers), ([], []))

    async def test_it_has_verbs_and_codes_and_nothing_else(self):
        await self.start()
        await self.command("on")
        await self.server.send(kim_mail(ALICE, BOB), ALICE, BOB)
        await self.server.fetch(BOB)
        await self.get(await self.upload())
        lines = next(self.folder.glob("debug-*")).read_text().splitlines()
        notes = {line.partition("] ")[2] for line in lines}
        self.assertLessEqual({"> AUTH", "< 235", "> PASS", "< +OK", "POST 201", "GET 200"}, notes)
        self.assertLessEqual(max(map(len, notes)), 8)

    async def test_it_reaches_every_host_on_the_folder(self):
        await self.start(folder="logs", format="json")
        self.hosts.append(Provider(self, self.server.file))
        await self.command("on")
        self.assertEqual(self.noted("> DATA"), 2)
        for line in next(self.folder.glob("debug-*")).read_text().splitlines():
            self.assertEqual(json.loads(line)["message"], "> DATA")

    async def test_a_restart_does_not_prolong_it_and_its_file_goes_by_itself(self):
        await self.start()
        await self.command("on", "--for", "60s")
        await self.server.restart()
        await self.wait(59 - debuglog.INTERVAL)
        self.assertEqual(self.noted("in time"), 1)
        self.clock.advance(1)
        self.assertEqual(self.noted("too late"), 0)
        await self.server.restart()
        await self.wait(debuglog.KEPT - debuglog.INTERVAL)
        self.assertEqual((debug.readers, self.noted("in time")), ([], 1))
        await self.wait(debuglog.INTERVAL)
        self.assertEqual(list(self.folder.glob("debug-*")), [])

    async def test_it_can_be_stopped_for_reading_and_go_on(self):
        await self.start()
        await self.command("on")
        self.noted("first")
        self.assertEqual((await self.command("off", "--keep"))["state"], "off")
        self.assertEqual(self.noted("first"), 1)
        await self.command("on", "--for", "1h")
        self.assertEqual(self.noted("first"), 2)

    async def test_it_cannot_fill_the_disk(self):
        await self.start()
        self.patch(debuglog, "LARGEST", 10)
        await self.command("on")
        self.noted("enough")
        self.assertEqual(((await self.command("status"))["state"], debug.readers), ("off", []))

    async def test_a_day_is_the_longest(self):
        await self.start()
        for span in ("25h", "0s", "forever"):
            self.assertEqual(self.invoke("on", "--for", span).exit_code, 2)
        (self.folder / "debug-until-99999999999.log").touch()
        await self.wait(debuglog.INTERVAL)
        self.assertEqual((list(self.folder.glob("debug-*")), debug.readers), ([], []))
