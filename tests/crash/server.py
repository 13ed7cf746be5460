"""The process that gets killed, and the TI around it that does not."""

import http.client
import io
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from unittest import mock

import tomlkit
from twisted.internet import reactor
from twisted.internet.threads import deferToThread

from kimfd import config
from kimfd.host import Host
from kimfd.sandbox.directory.service import DirectoryService
from kimfd.sandbox.service import Sandbox
from tests.support.clients import POP3Client, SMTPClient, tls_context
from tests.support.hosts import eventually
from tests.support.sandboxes import TWISTD, identity
from tests.support.web import request

START_PATIENCE = 90


class World:
    """A sandbox in this process, but for its first provider: that is `server`."""

    def __init__(self, folder, workers=1):
        self._sandbox = Sandbox(folder, 0, reactor)
        next(s for s in self._sandbox if isinstance(s, Host)).disownServiceParent()
        [self.directory] = (s.entries for s in self._sandbox if isinstance(s, DirectoryService))
        self._sandbox.privilegedStartService()
        with mock.patch.object(sys, "__stdout__", io.StringIO()):  # the banner
            self._sandbox.startService()
        manifest = json.loads((folder / "sandbox.json").read_text())
        context = tls_context(manifest["ca"], identity(manifest["client_module"]["rsa"]))
        ours, theirs = manifest["providers"]
        self.server, self.neighbour = Server(ours, context, workers), Provider(theirs, context)

    async def stop(self):
        await self.server.kill()
        await self._sandbox.stopService()


class Provider:
    def __init__(self, described, context):
        self.domain, self.ports = described["domain"], described["ports"]
        self.accounts, self.voucher = described["accounts"], described["voucher"]
        self._context = context

    def smtp(self, account):
        return self._log_in(SMTPClient, "smtps", account)

    def pop3(self, account):
        return self._log_in(POP3Client, "pop3s", account)

    def http(self, port, method, path, body=None, headers=None):
        return request(self.ports[port], self._context, method, path, body, headers)

    async def _log_in(self, kind, port, account):
        client = await kind.connect(self.ports[port], self._context)
        try:
            await client.reply()
            await client.log_in(account["address"], account["password"])
        except BaseException:
            client.close()
            raise
        return closing(client)


class Server(Provider):
    def __init__(self, described, context, workers):
        Provider.__init__(self, described, context)
        self.file = Path(described["config"])
        if workers != 1:
            document = tomlkit.parse(self.file.read_text())
            document["host"]["workers"] = workers
            self.file.write_text(tomlkit.dumps(document))
        self.store = config.load(self.file).store
        self.output = self.file.with_name("output")
        self._process = None

    def launch(self, *wrapper):
        with self.output.open("w") as output:
            self._process = subprocess.Popen(
                [*wrapper, *TWISTD, "--config", self.file],
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=self.file.parent,
                start_new_session=True,
            )

    async def start(self, *wrapper):
        self.launch(*wrapper)
        await eventually(self._is_ready, START_PATIENCE)

    def signal(self):
        """SIGKILL, for the workers too and at the same moment."""
        if self._process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)

    async def kill(self):
        self.signal()
        process, self._process = self._process, None
        if process is not None:
            await deferToThread(process.wait)
            await eventually(lambda: not _has_living_members(process.pid))

    def transaction(self, work):
        """The connection is short-lived: an open one would spare the index its recovery."""

        def run():
            with closing(self.store.engine.connect()) as connection, connection.writing() as tx:
                return work(tx)

        return deferToThread(run)

    def query(self, sql, *values):
        return self.transaction(lambda tx: tx.all(sql, *values))

    async def _is_ready(self):
        assert self._process.poll() is None, f"the server has ended:\n{self.output.read_text()}"
        try:
            return (await deferToThread(_ask, self.ports["admin"])) == 200
        except (OSError, http.client.HTTPException):
            return False


def _ask(port):
    time.sleep(0.03)
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", "/readyz")
        return connection.getresponse().status


def _has_living_members(group):
    """Orphans stay as zombies where nobody reaps them, so a signal 0 cannot tell."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.getpgid(int(process.name)) == group:
                state = (process / "stat").read_text().rpartition(")")[2].split()[0]
                if state != "Z" or len(list((process / "task").iterdir())) > 1:
                    return True
    return False
