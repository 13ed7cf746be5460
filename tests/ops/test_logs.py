import subprocess
from datetime import UTC, datetime, timedelta

from tests.support.hosts import HostCase, eventually, scratch, write_config
from tests.support.sandboxes import TWISTD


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

    async def test_with_a_folder_the_log_goes_nowhere_else(self):
        folder = scratch(self)
        command = [*TWISTD, "--config", write_config(folder, log={"folder": "logs"})]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as server:
            try:
                await eventually(
                    lambda: any("pop3 listens" in f.read_text() for f in folder.glob("logs/*"))
                )
            finally:
                server.terminate()
            self.assertEqual(server.stdout.read(), b"")
