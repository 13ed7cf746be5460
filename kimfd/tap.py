"""`twistd kimfd`."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, ClassVar

from twisted.application.service import IService
from twisted.internet.defer import Deferred
from twisted.logger import ILogObserver
from twisted.python import usage

from kimfd.config import ConfigError
from kimfd.host import Host
from kimfd.ops import process
from kimfd.ops.logs import LogOutput, LogSettings
from kimfd.sandbox.ports import DEFAULT_BASE, HIGHEST_BASE
from kimfd.sandbox.service import Sandbox
from kimfd.services import Stack, StartError
from kimfd.workers.supervisor import Supervisor


class Options(usage.Options):
    synopsis = "--config FILE | --sandbox DIR [--port-base N]"
    optParameters: ClassVar[list[list[Any]]] = [
        ["config", "c", None, "Run a provider's host from this TOML file."],
        ["sandbox", None, None, "Run two providers in a local TI that is kept in this folder."],
        ["port-base", None, None, f"The sandbox's first port ({DEFAULT_BASE}); 0: free ones.", int],
    ]

    def postOptions(self) -> None:
        if bool(self["config"]) == bool(self["sandbox"]):
            raise usage.UsageError("give either --config FILE or --sandbox DIR")
        if self["port-base"] is None:
            self["port-base"] = DEFAULT_BASE
        elif self["config"]:
            raise usage.UsageError("--port-base belongs to --sandbox")
        if not 0 <= self["port-base"] <= HIGHEST_BASE:
            raise usage.UsageError(f"--port-base must be from 0 to {HIGHEST_BASE}")


def makeService(options: Options) -> IService:
    from twisted.internet import reactor  # not before twistd has installed the one it was asked for

    process.allow_many_files()
    process.return_large_blocks()
    top = _Top(foreground=bool(options.parent and options.parent["nodaemon"]))
    with _plain_errors():
        if options["config"]:
            _add_host(top, Path(options["config"]), reactor, options.parent or {})
        else:
            top.add(Sandbox(Path(options["sandbox"]), options["port-base"], reactor))
    process.spare_the_collector()
    return top


def _add_host(top: "_Top", file: Path, reactor: Any, twistd: Any) -> None:
    host = Host(file, reactor)
    top.log_files = _observer(host.log_files, host.config.log, twistd)
    supervisor = None
    if host.config.host.workers > 1:
        supervisor = Supervisor(file, host.config, host.keyring.packed(), reactor)
    elif host.config.host.pin_workers:
        process.keep_to_one_core(0)
    top.add(supervisor or host)

    def reload() -> None:
        Deferred.fromCoroutine(host.reload())
        if supervisor is not None:
            supervisor.reload()

    signal.signal(signal.SIGHUP, lambda *_: reactor.callFromThread(reload))


def _observer(chosen: LogOutput | None, settings: LogSettings, twistd: Any) -> LogOutput | None:
    """Where twistd would log to standard output, we do so in its place."""
    elsewhere = twistd.get("syslog") or twistd.get("logfile") not in (None, "-")
    if settings.folder is None and twistd.get("nodaemon") and not elsewhere:
        return LogOutput(settings)
    if settings.folder is None and chosen is not None:
        raise StartError("log.format: JSON needs log.folder, or --nodaemon and standard output")
    return chosen


class _Top(Stack):
    def __init__(self, foreground: bool) -> None:
        Stack.__init__(self)
        # In the background, only an exception gets through to the twistd that waits at the shell.
        self._errors = _plain_errors if foreground else nullcontext
        self.log_files: LogOutput | None = None

    def setServiceParent(self, parent: Any) -> None:
        Stack.setServiceParent(self, parent)
        if self.log_files is not None:  # twistd takes the application's observer over its own
            parent.setComponent(ILogObserver, self.log_files)

    def privilegedStartService(self) -> None:
        with self._errors():
            Stack.privilegedStartService(self)

    def startService(self) -> None:
        with self._errors():
            Stack.startService(self)


@contextmanager
def _plain_errors() -> Iterator[None]:
    """What an operator can mend is said in one line, without a traceback."""
    try:
        yield
    except (ConfigError, StartError) as error:
        print(f"kimfd: {error}", file=sys.__stderr__)
        sys.exit(1)
