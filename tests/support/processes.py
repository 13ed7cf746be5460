"""A provider's host as `twistd` runs it, with the ways of `Provider` to talk to it."""

import os
import re
import signal
import socket
import subprocess
from contextlib import closing, suppress
from pathlib import Path

from twisted.internet.threads import deferToThread

from kimfd import config
from kimfd.store.schema import migrate
from tests.support.hosts import ALICE, BOB, CAROL, Provider, eventually, scratch, write_config
from tests.support.sandboxes import TWISTD

_handed_out = set()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    if port in _handed_out:
        return free_port()
    _handed_out.add(port)
    return port


def listener(**keys):
    return {"interface": "127.0.0.1", "port": free_port(), "verifier": "ca-file", **keys}


class HostProcess(Provider):
    def __init__(self, case, file, command=TWISTD):
        self.file = file
        self.config = config.load(file)
        self._case = case
        self._output = file.with_name("output")
        with self._output.open("w") as output:
            self.process = subprocess.Popen(
                [*command, "--config", file],
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=file.parent,
                start_new_session=True,
            )
        case.addCleanup(self.kill)

    @classmethod
    async def of(cls, case, users=(ALICE, BOB, CAROL), **sections):
        sections = {"smtp": listener(), "pop3": listener(), **sections}
        host = cls(case, write_config(scratch(case), **sections))
        await host.started()
        for user in users:
            await host.add(user)
        return host

    async def started(self):
        last = [name for name in ("smtp", "pop3", "kas", "gateway") if getattr(self.config, name)]
        await self.said(f"{last[-1]} listens", self.config.host.workers)

    def output(self):
        folder = self.config.log.folder
        logs = sorted(folder.glob("*.log")) if folder else []
        return "".join(path.read_text() for path in (self._output, *logs))

    async def said(self, text, times=1):
        def enough():
            ended, output = self.process.poll() is not None, self.output()
            assert output.count(text) >= times or not ended, output
            return output.count(text) >= times

        await eventually(enough, 60)

    def workers(self):
        """The process id of each worker's latest start."""
        started = re.findall(r"Worker (\d+) runs as process (\d+)", self.output())
        return [int(pid) for pid in dict(started).values()]

    def only(self, number):
        """Freeze the other workers, so that the next connections go to this one."""
        for each, pid in enumerate(self.workers()):
            os.kill(pid, signal.SIGCONT if number in (each, None) else signal.SIGSTOP)

    def kill(self):
        if self.process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def ended(self):
        return deferToThread(self.process.wait, 60)

    def port(self, name):
        return getattr(self.config, name).port

    def write(self, work):
        def run():
            with closing(self.config.store.engine.connect()) as connection:
                migrate(connection)
                with connection.writing() as tx:
                    return work(tx)

        return deferToThread(run)

    def query(self, sql, *values):
        return self.write(lambda tx: tx.all(sql, *values))


def is_running(pid):
    """An orphan stays as a zombie where nobody reaps it."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False
