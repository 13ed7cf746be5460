"""Debian's redis-server on a free loopback port."""

import signal
import socket
import subprocess
import time

from tests.support import needs
from tests.support.hosts import scratch
from tests.support.processes import free_port


class Redis:
    def __init__(self, case):
        self.port = free_port()
        self.url = f"redis://:p%40ss@127.0.0.1:{self.port}/2"
        self._folder = scratch(case)
        self.start()
        case.addCleanup(self.stop)

    def start(self):
        command = [needs.program("redis-server"), "--bind", "127.0.0.1", "--port", str(self.port)]
        command += ["--save", "", "--requirepass", "p@ss"]
        self._process = subprocess.Popen(command, cwd=self._folder, stdout=subprocess.DEVNULL)
        while True:
            assert self._process.poll() is None, "redis-server has ended"
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.01)

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def stop(self):
        self._process.kill()
        self._process.wait()
