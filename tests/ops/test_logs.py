import json
import os
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

from twisted.logger import Logger
from twisted.trial.unittest import SkipTest

from kimfd.ops.logs import LogSettings, make_observer
from kimfd.settings import SettingError
from tests.support.hosts import HostCase, eventually, scratch, write_config
from tests.support.sandboxes import BIN, TWISTD

FORGERY = "x\n2027-01-01 Login of y\r\x1b[2K\x85\u2028\u202e\udcff {log_time}"

WRITER = """
import sys, time
from pathlib import Path
from twisted.internet import reactor
from kimfd.ops.logs import LogSettings, make_observer
write = make_observer(LogSettings(folder=Path(sys.argv[1])), reactor)
print(flush=True)
sys.stdin.read()
for _ in range(300):
    write({"log_format": sys.argv[2] * 20000, "log_time": time.time()})
"""


class LineTests(HostCase):
    def logger(self, **settings):
        self.folder = scratch(self)
        self.files = make_observer(LogSettings(folder=self.folder, **settings), self.clock)
        self.addCleanup(self.files.close)
        return Logger("part", observer=self.files)

    def lines(self):
        texts = [file.read_text() for file in sorted(self.folder.glob("kimfd-*.log"))]
        return "".join(texts).splitlines()

    def tell_of_forgery(self, log):
        log.warn("Login of {user} {n}", user=FORGERY, n=3, unshown="secret")
        with log.failuresHandled("It failed"):
            raise ValueError(FORGERY)

    def test_text(self):
        log = self.logger()
        log.info("Grüße an {user!r}, {f()}", user="Müller", f=lambda: 7)
        log.info("{missing}")
        log.debug("dropped")
        first, second = self.lines()
        self.assertRegex(first, r"^[-\d]{10}T[:\d]{8}\.\d{3}Z \[part#info\] Grüße an 'Müller', 7$")
        self.assertIn("Unable to format", second)

    def test_no_text_of_a_user_makes_a_line(self):
        self.tell_of_forgery(self.logger())
        login, failure = self.lines()
        shown = r"x\n2027-01-01 Login of y\r\x1b[2K\x85\u2028\u202e\udcff {log_time}"
        self.assertTrue(login.endswith(f"[part#warn] Login of {shown} 3"), login)
        self.assertIn(r"It failed\nTraceback", failure)
        self.assertTrue(failure.endswith(f"ValueError: {shown}"), failure)

    def test_json(self):
        self.tell_of_forgery(self.logger(format="json"))
        login, failure = map(json.loads, self.lines())
        self.assertLess(datetime.now(UTC) - datetime.fromisoformat(login.pop("time")), timedelta(1))
        message, fields = f"Login of {FORGERY} 3", {"user": FORGERY, "n": 3}
        self.assertEqual(
            login, {"level": "warn", "source": "part", "message": message, "fields": fields}
        )
        self.assertIn("ValueError", failure["traceback"])

    def test_an_unknown_format(self):
        self.assertIn("json?", str(self.assertRaises(SettingError, LogSettings, format="jsno")))

    def test_after_close_a_moved_file_is_left_alone(self):
        log = self.logger()
        log.info("old")
        moved = next(self.folder.iterdir()).rename(self.folder / "moved")
        self.files.close()
        log.info("new")
        self.assertEqual((moved.read_text()[-4:], self.lines()[0][-3:]), ("old\n", "new"))

    def test_a_line_that_a_full_disk_has_torn_does_not_swallow_the_next(self):
        log, write = self.logger(), os.write

        def fill_up(descriptor, data):
            if b"Z [" not in data:
                raise OSError(28, "No space left on device")
            return write(descriptor, data[:30])

        with (self.folder / "stderr").open("w") as stderr:
            patches = self.patch(sys, "__stderr__", stderr), self.patch(os, "write", fill_up)
            log.info("torn")
            for patch in patches:
                patch.restore()
        log.info("whole")
        self.assertEqual([len(line) for line in self.lines()], [30, 42])
        self.assertRegex((self.folder / "stderr").read_text(), "No space.*torn")

    def test_what_root_creates_belongs_to_the_owner_of_the_folder(self):
        if os.geteuid() != 0:
            raise SkipTest("only root can give a file away")
        log = self.logger()
        os.chown(self.folder, 4321, 4321)
        log.info("before the privileges are dropped")
        self.assertEqual(next(self.folder.iterdir()).stat().st_uid, 4321)

    def test_processes_share_a_file(self):
        self.folder = scratch(self)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [sys.executable, "-c", WRITER, self.folder]
        writers = [subprocess.Popen([*command, letter], **pipes) for letter in "ab"]
        for writer in writers:
            with writer.stdout:
                writer.stdout.readline()
        for writer in writers:
            writer.stdin.close()
        self.assertEqual([writer.wait(60) for writer in writers], [0, 0])
        found = sorted(line.partition("] ")[2] for line in self.lines())
        self.assertTrue(found == ["a" * 20000] * 300 + ["b" * 20000] * 300)


class LogTests(HostCase):
    async def test_a_file_a_day_and_none_past_its_time(self):
        folder = scratch(self)
        self.clock.advance(-self.clock.seconds() % 86400)
        provider = await self.provider(log={"folder": str(folder), "retention": "2d"})
        (folder / "kimfd-notes.log").touch()
        write = provider.host.log_files
        self.addCleanup(write.close)
        first = datetime.fromtimestamp(self.clock.seconds(), UTC).date()
        for day in range(3):
            self.clock.advance(86400 if day else 0)
            write({"log_format": "day {n}", "n": day, "log_time": self.clock.seconds()})
        kept = [folder / f"kimfd-{first + timedelta(day)}.log" for day in (1, 2)]
        expected = [*kept, folder / "kimfd-notes.log"]
        await eventually(lambda: self.clock.advance(60) or sorted(folder.iterdir()) == expected)
        self.assertEqual([file.read_text()[-6:] for file in kept], ["day 1\n", "day 2\n"])

    async def output(self, folder, watched, times=1, **sections):
        """Of a server that runs until `watched` tells of its start."""
        command = [*TWISTD, "--config", write_config(folder, **sections)]

        def started():
            return "".join(map(Path.read_text, folder.glob(watched))).count("pop3 listens") == times

        with (
            (folder / "output").open("a") as output,
            subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT) as server,
        ):
            try:
                await eventually(started, 60)
            finally:
                server.terminate()
        return (folder / "output").read_text()

    async def test_with_a_folder_the_log_goes_nowhere_else(self):
        self.assertEqual(await self.output(scratch(self), "logs/*", log={"folder": "logs"}), "")

    async def test_text_on_standard_output(self):
        output = await self.output(scratch(self), "output")
        self.assertRegex(output, r"\d\.\d{3}Z \[kimfd.net.listener#info\] pop3 listens")

    async def test_json_of_all_workers_on_standard_output(self):
        sections = {"log": {"format": "json"}, "host": {"workers": 2}}
        output = await self.output(scratch(self), "output", 2, **sections)
        fields = [json.loads(line).get("fields", {}) for line in output.splitlines()]
        self.assertEqual([each.get("title") for each in fields].count("pop3"), 2)

    def test_json_that_would_get_lost_is_refused(self):
        folder = scratch(self)
        file = write_config(folder, log={"format": "json"})
        command = [BIN / "twistd", "--nodaemon", "--logfile=x", "--pidfile=", "kimfd", "-c", file]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
        self.assertEqual(result.returncode, 1)
        self.assertIn("log.format: JSON needs log.folder", result.stderr)
