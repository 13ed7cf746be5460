"""The log, on standard output or in daily files that go after their time (Tab_Konfig_Parameter)."""

import os
import re
import sys
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path

import attrs
from twisted.internet.interfaces import IReactorTime
from twisted.logger import ILogObserver, LogEvent, LogLevel
from zope.interface import implementer

from kimfd.files import make_folder
from kimfd.ops.loglines import FORMATS
from kimfd.settings import Duration, SettingError, at_least, duration, unknown

_NAME = re.compile(r"kimfd-(\d{4}-\d\d-\d\d)\.log")
_DAY = 86400


@attrs.frozen(kw_only=True)
class LogSettings:
    folder: Path | None = None
    retention: Duration = attrs.field(default=duration("90d"), validator=at_least(_DAY, "1d"))
    format: str = "text"

    def __attrs_post_init__(self) -> None:
        if self.format not in FORMATS:
            raise SettingError("format", unknown("format", self.format, FORMATS))


@implementer(ILogObserver)
class LogOutput:
    """Standard output. A line is one write, so that processes can share the place."""

    def __init__(self, settings: LogSettings) -> None:
        self._format = FORMATS[settings.format]
        self._torn = False

    def __call__(self, event: LogEvent) -> None:
        if event.get("log_level") is LogLevel.debug:  # a library's, which may hold anything
            return
        line = self._format(event)
        try:
            descriptor, rest = self._descriptor(), b"\n" + line if self._torn else line
            while rest:  # only a full disk or pipe takes a part
                rest = rest[os.write(descriptor, rest) :]
                self._torn = bool(rest)
        except OSError as error:
            self.close()
            with suppress(OSError):
                complaint = f"kimfd: cannot write the log ({error}): {line.decode()}"
                print(complaint, end="", file=sys.__stderr__)

    def close(self) -> None:
        """The next line opens its file anew."""

    def _descriptor(self) -> int:
        return 1


class LogFiles(LogOutput):
    """Appends to the page cache without a sync, as twistd's own log does."""

    def __init__(self, folder: Path, settings: LogSettings, clock: IReactorTime) -> None:
        super().__init__(settings)
        self._folder = folder
        self._retention = settings.retention
        self._clock = clock
        self._day = 0.0
        self._file: int | None = None

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError):
                os.close(file)

    def delete_old(self) -> float:
        """A file goes when its first line has had its time. Blocks; returns when the next does."""
        oldest = self._clock.seconds() - self._retention
        last_to_go = _date(oldest).isoformat()
        for path in self._folder.glob("kimfd-*.log"):
            if (match := _NAME.fullmatch(path.name)) and match[1] <= last_to_go:
                path.unlink(missing_ok=True)
        return _DAY - oldest % _DAY

    def _descriptor(self) -> int:
        now = self._clock.seconds()
        if self._file is None or self._day != now // _DAY:
            self.close()
            make_folder(self._folder)
            self._file = open_to_append(self._folder / f"kimfd-{_date(now)}.log")
            self._day = now // _DAY
        return self._file


def make_observer(settings: LogSettings, clock: IReactorTime) -> LogOutput | None:
    """None leaves the place of the log to twistd."""
    if settings.folder is not None:
        return LogFiles(settings.folder, settings, clock)
    return LogOutput(settings) if settings.format == "json" else None


def open_to_append(path: Path) -> int:
    """What root creates goes to the folder's owner: twistd logs before it drops to that user."""
    flags = os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW
    try:
        descriptor = os.open(path, flags | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        return os.open(path, flags)
    if os.geteuid() == 0:
        with suppress(OSError):  # not every file system has owners
            folder = path.parent.stat()
            os.fchown(descriptor, folder.st_uid, folder.st_gid)
    return descriptor


def _date(timestamp: float) -> date:
    return datetime.fromtimestamp(timestamp, UTC).date()
