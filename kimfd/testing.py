"""Start and stop a sandbox from your own tests, with any test runner."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, Self

from kimfd.sandbox.banner import LAST_WORDS

__all__ = ["Sandbox", "SandboxError"]

_LINES_SHOWN = 20


class SandboxError(Exception):
    """The sandbox did not start or stop. The message ends with the end of its log."""


class Sandbox:
    """A sandbox in a process of its own, which ends with this one at the latest.

    A `folder` is kept; without one, each start is fresh and its files go at the stop. A
    `port_base` of 0 takes free ports. `timeout` is in seconds, for the start and for the stop.
    """

    folder: Path
    manifest: dict[str, Any]
    """The content of sandbox.json."""
    process: subprocess.Popen[bytes]

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        *,
        port_base: int = 0,
        timeout: float = 120,
    ) -> None:
        self._kept = None if folder is None else Path(folder).resolve()
        self._port_base = port_base
        self._timeout = timeout
        self._undo = ExitStack()
        self._output: IO[bytes] | None = None
        self._last_log = ""

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def start(self) -> Self:
        """Returns once every port listens."""
        if self._output is not None:
            raise SandboxError("this sandbox is running already")
        with ExitStack() as undo:
            self.folder = self._kept or Path(tempfile.mkdtemp(prefix="kimfd-sandbox-")).resolve()
            if self._kept is None:
                undo.callback(shutil.rmtree, self.folder)
            self._output = undo.enter_context(tempfile.TemporaryFile("a+b"))
            undo.callback(self._keep_log)
            self.process = undo.enter_context(self._spawn())  # leaving it waits for the end
            undo.callback(self.process.kill)
            self._await_ports()
            self.manifest = json.loads((self.folder / "sandbox.json").read_bytes())
            self._undo = undo.pop_all()
        return self

    def stop(self) -> None:
        """Returns once the process is gone. Does nothing if it is not running."""
        if self._output is None:
            return
        with self._undo:
            self.process.terminate()
            try:
                self.process.wait(self._timeout)
            except subprocess.TimeoutExpired:
                raise self._error(f"did not stop in {self._timeout:g} s and was killed") from None

    def log(self) -> str:
        """All that the latest start has printed, also after the stop."""
        if self._output is None:
            return self._last_log
        file = self._output.fileno()
        return os.pread(file, os.fstat(file).st_size, 0).decode(errors="replace")

    def _spawn(self) -> subprocess.Popen[bytes]:
        # -P: modules in the caller's working folder must not shadow ours.
        twistd = [sys.executable, "-P", "-m", __name__, "--nodaemon", "--pidfile="]
        return subprocess.Popen(
            [*twistd, "kimfd", f"--sandbox={self.folder}", f"--port-base={self._port_base}"],
            stdin=subprocess.PIPE,
            stdout=self._output,
            stderr=subprocess.STDOUT,
        )

    def _await_ports(self) -> None:
        # Not by sandbox.json: a kept folder may hold that of an earlier or another sandbox.
        deadline = time.monotonic() + self._timeout
        while LAST_WORDS not in self.log():
            if (status := self.process.poll()) is not None:
                raise self._error(f"ended with status {status} before it was ready")
            if time.monotonic() > deadline:
                raise self._error(f"was not ready in {self._timeout:g} s")
            time.sleep(0.02)

    def _keep_log(self) -> None:
        self._last_log, self._output = self.log(), None

    def _error(self, event: str) -> SandboxError:
        end = "\n".join(self.log().strip().splitlines()[-_LINES_SHOWN:])
        log = f"Its log ends:\n{end}" if end else "Its log is empty."
        return SandboxError(f"The sandbox in {self.folder} {event}. {log}")


def _end_with_the_parent() -> None:
    """The parent holds the other end of standard input, which closes however it dies."""
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(30)
    os._exit(1)


if __name__ == "__main__":
    from twisted.scripts.twistd import run

    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    sys.argv[0] = "twistd"
    run()
