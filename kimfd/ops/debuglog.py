"""The debug log: on for a limited time, and deleted once it has served (KOM-LE-A_2137).

The file is its own switch, and its name says when it ends. So each process of a host sees the
same, no restart prolongs it, and deleting it switches it off.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

import attrs
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger, LogLevel

from kimfd import debug
from kimfd.ops.loglines import FORMATS
from kimfd.ops.logs import LogSettings, open_to_append
from kimfd.services import Job, Stack, Threads

LONGEST = 86400
KEPT = 86400
"""After its end, for whoever reads it."""
LARGEST = 256 * 2**20
INTERVAL = 2

_NAME = re.compile(r"debug-until-([0-9]{1,11})\.log")

log = Logger()


@attrs.frozen
class DebugFile:
    path: Path
    until: int
    size: int

    def is_on(self, now: float) -> bool:
        return 0 < self.until - now <= LONGEST and self.size < LARGEST

    def is_due(self, now: float) -> bool:
        """Also if the clock was set back by more than any debug log may last."""
        return not -KEPT < self.until - now <= 2 * LONGEST


@attrs.frozen
class DebugSwitch:
    """Everything here blocks."""

    folder: Path

    def files(self) -> list[DebugFile]:
        """The one that ends last comes first. Only commands that cross make more than one."""
        found = []
        for path in self.folder.glob("debug-until-*.log"):
            if match := _NAME.fullmatch(path.name):
                with suppress(FileNotFoundError):
                    found.append(DebugFile(path, int(match[1]), path.stat().st_size))
        return sorted(found, key=lambda file: -file.until)

    def end_at(self, until: int) -> None:
        """What has been written stays."""
        path = self.folder / f"debug-until-{until}.log"
        files = self.files()
        for file in files[1:]:
            file.path.unlink(missing_ok=True)
        if files:
            files[0].path.rename(path)
        else:
            os.close(open_to_append(path))

    def delete(self) -> None:
        for file in self.files():
            file.path.unlink(missing_ok=True)

    def look(self, now: float) -> DebugFile | None:
        """The file to write to. One that has had its time is deleted."""
        files = self.files()
        for file in files:
            if file.is_due(now):
                file.path.unlink(missing_ok=True)
        return next((file for file in files if file.is_on(now)), None)


class DebugLog(Stack):
    def __init__(
        self, switch: DebugSwitch, settings: LogSettings, threads: Threads, clock: IReactorTime
    ) -> None:
        Stack.__init__(self)
        self._switch = switch
        self._format = FORMATS[settings.format]
        self._threads = threads
        self._clock = clock
        self._until = 0
        self._file: int | None = None
        self.poll = self.add(Job(clock, "Looking for a debug log", INTERVAL, self._follow))

    def stopService(self) -> Deferred[None]:
        return Stack.stopService(self).addCallback(lambda _: self._close())

    async def _follow(self) -> None:
        file = await self._threads.run(self._switch.look, self._clock.seconds())
        if file is None:
            self._close()
            self._until = 0
        elif file.until != self._until or self._file is not None:
            # Opened each time, as it may have been deleted and made anew; but never created.
            flags = os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW
            self._until = file.until
            try:
                self._use(await self._threads.run(os.open, file.path, flags))
            except OSError as error:
                self._give_up(error)

    def _use(self, descriptor: int) -> None:
        if self._file is None:
            debug.readers.append(self._write)
            log.warn("The debug log is on")
        else:
            os.close(self._file)
        self._file = descriptor

    def _write(self, connection: str, text: str) -> None:
        now = self._clock.seconds()
        if self._file is None or now >= self._until:
            self._close()
            return
        event = {
            "log_time": now,
            "log_level": LogLevel.debug,
            "log_namespace": f"{os.getpid()}.{connection}",
            "log_format": "{log_text}",
            "log_text": text,
        }
        try:
            os.write(self._file, self._format(event))
        except OSError as error:
            self._give_up(error)

    def _give_up(self, error: OSError) -> None:
        log.error("The debug log cannot be written: {cause}", cause=str(error))
        self._close()

    def _close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            debug.readers.remove(self._write)
            with suppress(OSError):
                os.close(file)
            log.info("The debug log is off")
