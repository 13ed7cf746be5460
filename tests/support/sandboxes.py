"""`twistd kimfd` as a process of its own."""

import re
import subprocess
import sys
from pathlib import Path

from kimfd.pki.identity import IdentityFiles
from kimfd.testing import Sandbox
from tests.support.clients import POP3Client, SMTPClient, tls_context
from tests.support.needs import PROJECT

BIN = Path(sys.executable).parent
TWISTD = [BIN / "twistd", "--nodaemon", "--pidfile=", "kimfd"]


def kimfd(*arguments, stdin="", cwd=None):
    return subprocess.run(
        [BIN / "kimfd", *map(str, arguments)],
        input=stdin,
        capture_output=True,
        text=True,
        cwd=cwd,
        timeout=60,
    )


def identity(described):
    return IdentityFiles(Path(described["cert"]), Path(described["key"]))


def api_example():
    """The manual's script that starts a sandbox and passes a mail."""
    return re.search(r"```python\n(.*?)```", (PROJECT / "docs/python.md").read_text(), re.S)[1]


class SandboxProcess:
    def __init__(self, case, folder, port_base=0):
        self.folder = folder / "sand box"
        self._case = case
        self._sandbox = Sandbox(self.folder, port_base=port_base).start()
        case.addCleanup(self.stop)
        self.process = self._sandbox.process
        self.manifest = self._sandbox.manifest
        self.providers = self.manifest["providers"]

    def output(self):
        return self._sandbox.log()

    def stop(self):
        self._sandbox.stop()
        assert "Traceback" not in self.output(), self.output()

    def peak_memory(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024

    def address(self, number, provider=0):
        return self.providers[provider]["accounts"][number]["address"]

    async def smtp(self, number, provider=0):
        return await self._log_in(SMTPClient, "smtps", number, self.providers[provider])

    async def pop3(self, number, provider=0):
        return await self._log_in(POP3Client, "pop3s", number, self.providers[provider])

    async def _log_in(self, kind, port, number, provider):
        context = tls_context(self.manifest["ca"], identity(self.manifest["client_module"]["rsa"]))
        client = await kind.connect(provider["ports"][port], context)
        self._case.addCleanup(client.close)
        await client.reply()
        account = provider["accounts"][number]
        await client.log_in(account["address"], account["password"])
        return client
