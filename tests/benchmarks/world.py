"""Scratch folders, processes, and the TI that all servers of a benchmark share."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from kimfd.pki.issuer import KeyType
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_FD_TLS_S
from kimfd.sandbox import epa, identities
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.standins import host_name
from kimfd.sandbox.trust.controls import PKI_FOLDER
from tests.benchmarks import wire
from tests.benchmarks.meter import tree
from tests.benchmarks.neighbours import READY
from tests.benchmarks.wire import LOOPBACK
from tests.support import needs
from tests.support.processes import free_port


def keep_to_one_core(roots):
    core = {min(os.sched_getaffinity(0))}
    for pid in tree(roots):
        with suppress(FileNotFoundError, ProcessLookupError):
            for thread in map(int, os.listdir(f"/proc/{pid}/task")):
                os.sched_setaffinity(thread, core)
                os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))


def wait_for(condition, what, timeout=wire.TIMEOUT):
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(0.01)


def listens(port):
    with suppress(OSError), socket.create_connection((LOOPBACK, port), 5):
        return True
    return False


def scratch(stack, parent=None):
    folder = Path(tempfile.mkdtemp(prefix="kimfd-bench-", dir=parent))
    folder.chmod(0o755)  # the peers drop their privileges
    stack.callback(shutil.rmtree, folder, ignore_errors=True)
    return folder


class Process:
    """Runs until `stack` closes."""

    def __init__(self, stack, folder, *command):
        handle, name = tempfile.mkstemp(".out", dir=folder)
        self._output = Path(name)
        with open(handle, "w") as output:
            self._process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=needs.PROJECT,
                start_new_session=True,
            )
        self.pid = self._process.pid
        stack.callback(self.stop)

    def output(self):
        return self._output.read_text()

    def wait_until(self, ready):
        def is_ready():
            assert self._process.poll() is None, f"{self._process.args} ended:\n{self.output()}"
            return ready()

        try:
            wait_for(is_ready, self._process.args, 60)
        except TimeoutError as error:
            error.add_note(self.output())
            raise
        return self

    def stop(self, how=signal.SIGTERM):
        if self._process.poll() is None:
            self._process.send_signal(how)
            try:
                self._process.wait(20)
            except subprocess.TimeoutExpired:
                os.killpg(self.pid, signal.SIGKILL)
                self._process.wait()


def neighbour(stack, folder, *arguments):
    command = sys.executable, "-m", "tests.benchmarks.neighbours", *arguments
    process = Process(stack, folder, *command)
    return process.wait_until(lambda: READY in process.output())


class World:
    """A sandbox's TI, keys and accounts, with a sink for relayed mail and a document back end."""

    def __init__(self, stack, parent=None):
        self.folder = folder = scratch(stack, parent)
        neighbour(stack, folder, "ti", folder / "ti")
        self.manifest = json.loads((folder / "ti" / "sandbox.json").read_text())
        self.provider, self.other = self.manifest["providers"]
        self.accounts = self.provider["accounts"]

        pki = SandboxPKI(folder / "ti" / PKI_FOLDER)
        self.ca = self.manifest["ca"]
        self.server = _pair(identities.server(pki, self.provider["domain"], "rsa"))
        self.client = _pair(identities.client(pki, self.provider["domain"], "rsa"))
        self.gateway_server = _pair(identities.server(pki, epa.DOMAIN, "rsa"))
        self.gateway_client = _pair(identities.client(pki, epa.DOMAIN, "rsa"))
        module = self.manifest["client_module"]["rsa"]
        self.module_tls = wire.context(self.ca, (module["cert"], module["key"]))
        self.app_tls = wire.context(self.ca)

        self.sink_port, self.tally = free_port(), folder / "tally"
        self.tally.touch()
        served = _pair(identities.server(pki, self.other["domain"], "rsa"))
        neighbour(stack, folder, "sink", self.sink_port, self.ca, *served, self.tally)

        self.backend_port, self.backend_name = free_port(), host_name("docv")
        files = pki.identity(
            "docv-rsa",
            C_FD_TLS_S,
            KeyType.RSA,
            common_name=self.backend_name,
            role=Role.EPA_DVW,
            hosts=[self.backend_name, LOOPBACK],
        )
        neighbour(stack, folder, "backend", self.backend_port, self.ca, *_pair(files))


def _pair(files):
    return files.cert, files.key


class BareTLS:
    name = "TLS alone"

    def __init__(self, stack, world):
        self.world, self.port = world, free_port()
        process = neighbour(stack, world.folder, "bare", self.port, world.ca, *world.server)
        self.roots = [process.pid]
