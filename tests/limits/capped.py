"""Servers under a memory cap, and what a refusal may cost them."""

import atexit
import functools
import os
import re
import resource
from pathlib import Path
from types import SimpleNamespace

from twisted.trial.unittest import TestCase

from tests.support.clients import tls_context
from tests.support.hosts import scratch
from tests.support.sandboxes import SandboxProcess, identity

MB = 2**20

CPU_SECONDS = 10
"""For all the refusals of one test. Each takes a fraction of a second."""
GROWTH = 100 * MB
"""Of a server's peak resident memory, over all the tests that share it."""
_ROOM = 600 * MB
"""Between a server's data segment and its cap. Each new thread takes 8 MB of it for a stack."""

SMALL = 1
"""The provider whose limits are lowered, where the default is too much to send far past."""
_SETTINGS = {
    "b": '[mail]\nmax_size = "4MB"\n[accounts]\nquota = "6MB"\n[pop3]\nmax_connections = 20\n',
    "epa": '[gateway]\nmax_document_size = "4MB"\n',
}


class Cap:
    """Caps a process that has started."""

    def __init__(self, pid):
        self._proc = Path(f"/proc/{pid}")
        self._ceiling = self._bytes("VmHWM") + GROWTH
        limit = self._bytes("VmData") + _ROOM
        resource.prlimit(pid, resource.RLIMIT_DATA, (limit, limit))

    def watch(self, case):
        """Fail the test if it costs the process too much."""
        began = self._cpu_seconds()
        case.addCleanup(lambda: case.assertLess(self._cpu_seconds() - began, CPU_SECONDS))
        case.addCleanup(lambda: case.assertLess(self._bytes("VmHWM"), self._ceiling))

    def _bytes(self, name):
        return int(re.search(rf"{name}:\s*(\d+) kB", (self._proc / "status").read_text())[1]) * 1024

    def _cpu_seconds(self):
        user, system = (self._proc / "stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


@functools.cache
def _shared_sandbox():
    whole_run = SimpleNamespace(addCleanup=atexit.register)
    folder = scratch(whole_run)
    for host, settings in _SETTINGS.items():
        file = folder / "sand box" / host / "kimfd.toml"
        file.parent.mkdir(parents=True)
        file.write_text(settings)
    sandbox = SandboxProcess(whole_run, folder)
    return sandbox, Cap(sandbox.process.pid)


class CappedCase(TestCase):
    """After each test, the sandbox must still serve, and must have logged no traceback."""

    timeout = 300

    def setUp(self):
        self.sandbox, cap = _shared_sandbox()
        self.manifest = manifest = self.sandbox.manifest
        self.context = tls_context(manifest["ca"], identity(manifest["client_module"]["rsa"]))
        self._logged_before = len(self.sandbox.output())
        cap.watch(self)

    async def tearDown(self):
        await self.still_serves()
        self.assertNotIn("Traceback", self.logged())

    async def still_serves(self):
        raise NotImplementedError

    def logged(self):
        return self.sandbox.output()[self._logged_before :]

    def port(self, name, provider=0):
        return self.sandbox.providers[provider]["ports"][name]

    def account(self, provider=0):
        account = self.sandbox.providers[provider]["accounts"][0]
        return account["address"], account["password"]
