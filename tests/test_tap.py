"""`twistd kimfd` in the background."""

import os
import signal
import socket
import subprocess
import time

from twisted.trial.unittest import TestCase

from tests.support.hosts import scratch, write_config
from tests.support.sandboxes import BIN


class DaemonTests(TestCase):
    def twistd(self, folder, *arguments):
        command = [BIN / "twistd", "kimfd", *arguments]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)

    def test_a_failed_start_is_told_at_the_shell(self):
        folder = scratch(self)
        with socket.create_server(("127.0.0.1", 0)) as taken:
            file = write_config(folder, smtp={"port": taken.getsockname()[1]})
            result = self.twistd(folder, "--config", file)
        self.assertEqual(result.returncode, 1)
        self.assertIn("smtp cannot listen", result.stderr)

    def test_the_sandbox_on_free_ports(self):
        folder = scratch(self)
        self.assertEqual(self.twistd(folder, "--sandbox", "box", "--port-base", "0").returncode, 0)
        pid_file = folder / "twistd.pid"
        ready = (folder / "box" / "sandbox.json").exists()
        os.kill(int(pid_file.read_text()), signal.SIGTERM)
        while pid_file.exists():
            time.sleep(0.02)
        self.assertTrue(ready)
