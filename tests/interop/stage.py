"""One sandbox for all real clients. Each test leaves the mailboxes that it uses empty."""

import atexit
import functools
import time
from pathlib import Path

from twisted.trial.unittest import SynchronousTestCase

from kimfd.testing import Sandbox
from tests.support.hosts import scratch


@functools.cache
def _sandbox():
    sandbox = Sandbox().start()
    atexit.register(sandbox.stop)
    return sandbox


def soon(condition):
    deadline = time.monotonic() + 30
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return result


class ClientCase(SynchronousTestCase):
    def setUp(self):
        self.folder = scratch(self)
        self.sandbox = _sandbox()
        self.manifest = self.sandbox.manifest
        self.a, self.b = self.manifest["providers"]
        self.sample = Path(self.manifest["sample_mail"])
        self._logged = len(self.sandbox.log())

    def tearDown(self):
        self.assertNotIn("Traceback", self.log())

    def log(self):
        """What the sandbox has logged during this test."""
        return self.sandbox.log()[self._logged :]
