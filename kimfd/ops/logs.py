"""The log in daily files, which are deleted after their time (Tab_Konfig_Parameter)."""

import os
import re
import sys
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TextIO

import attrs
from twisted.internet.interfaces import IReactorTime
from twisted.logger import ILogObserver, LogEvent, formatEventAsClassicLogText
from zope.interface import implementer

from kimfd.files import make_folder
from kimfd.settings import Duration, at_least, duration

_NAME = re.compile(r"kimfd-(\d{4}-\d\d-\d\d)\.log")


@attrs.frozen(kw_only=True)
class LogSettings:
    folder: Path | None = None
    retention: Duration = attrs.field(default=duration("90d"), validator=at_least(86400, "1d"))


@implementer(ILogObserver)
class LogFiles:
    """Appends to the page cache without a sync, as twistd's own log does."""

    def __init__(self, folder: Path, retention: int, clock: IReactorTime) -> None:
        self._folder = folder
        self._retention = retention
        self._clock = clock
        self._day: date | None = None
        self._file: TextIO | None = None

    def __call__(self, event: LogEvent) -> None:
        text = formatEventAsClassicLogText(event) or ""
        try:
            file = self._todays_file()
            file.write(text)
            file.flush()
        except OSError as error:
            self.close()
            print(f"kimfd: cannot write the log ({error}): {text}", end="", file=sys.__stderr__)

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError):
                file.close()

    def delete_old(self) -> None:
        """A file goes when its first line has had its time. Blocks."""
        last_to_go = _day(self._clock.seconds() - self._retention).isoformat()
        for path in self._folder.glob("kimfd-*.log"):
            if (match := _NAME.fullmatch(path.name)) and match[1] <= last_to_go:
                path.unlink(missing_ok=True)

    def _todays_file(self) -> TextIO:
        today = _day(self._clock.seconds())
        if self._file is None or self._day != today:
            self.close()
            make_folder(self._folder)
            flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT
            descriptor = os.open(self._folder / f"kimfd-{today}.log", flags, 0o600)
            self._file = os.fdopen(descriptor, "a", encoding="utf-8", errors="backslashreplace")
            self._day = today
        return self._file


def _day(timestamp: float) -> date:
    return datetime.fromtimestamp(timestamp, UTC).date()
