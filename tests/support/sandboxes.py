"""`twistd kimfd` as a process of its own."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

from kimfd.pki.identity import IdentityFiles
from tests.support.clients import POP3Client, SMTPClient, tls_context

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


class SandboxProcess:
    def __init__(self, case, folder, port_base=0):
        self.folder = folder / "sand box"
        self._case = case
        self._output = folder / "output"
        began = time.monotonic()
        with self._output.open("w") as output:
            self.process = subprocess.Popen(
                [*TWISTD, "--sandbox", self.folder, "--port-base", str(port_base)],
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=folder,
            )
        case.addCleanup(self.stop)
        while "for programs" not in self.output():
            assert self.process.poll() is None, self.output()
            assert time.monotonic() - began < 60, self.output()
            time.sleep(0.02)
        self.manifest = json.loads((self.folder / "sandbox.json").read_text())
        self.providers = self.manifest["providers"]

    def output(self):
        return self._output.read_text()

    def stop(self):
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.process.kill()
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
