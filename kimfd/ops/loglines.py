"""An event as one line. Twisted's own formatter would cost more than the work that it tells of."""

import functools
import json
import string
import time
from collections.abc import Callable

from twisted.logger import LogEvent, formatEvent

Format = Callable[[LogEvent], bytes]

_SCALARS = (str, int, bool, type(None))


def text_line(event: LogEvent) -> bytes:
    message = _message(event)
    if (failure := event.get("log_failure")) is not None:
        message = f"{message}\n{failure.getTraceback().rstrip()}"
    line = f"{_time(event)} [{event.get('log_namespace', '-')}#{_level(event)}] {message}"
    if not line.isprintable():  # no text of a user starts a line, or steers a terminal
        line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
    return f"{line}\n".encode()


def json_line(event: LogEvent) -> bytes:
    record: dict[str, object] = {
        "time": _time(event),
        "level": _level(event),
        "source": event.get("log_namespace", "-"),
        "message": _message(event),
    }
    # An event may carry more than its message shows, and that is not meant for the log.
    shown = ((name, event.get(name)) for name in _names(event.get("log_format")))
    if fields := {name: v if isinstance(v, _SCALARS) else str(v) for name, v in shown}:
        record["fields"] = fields
    if (failure := event.get("log_failure")) is not None:
        record["traceback"] = failure.getTraceback()
    return f"{json.dumps(record)}\n".encode()


FORMATS: dict[str, Format] = {"text": text_line, "json": json_line}


def _message(event: LogEvent) -> str:
    try:
        return str(event["log_format"].format_map(event))
    except Exception:  # Twisted also knows `{call()}`, and has words for a broken event
        return formatEvent(event)


def _level(event: LogEvent) -> str:
    return getattr(event.get("log_level"), "name", "-")


def _time(event: LogEvent) -> str:
    second, milliseconds = divmod(int(event["log_time"] * 1000), 1000)
    return f"{_second(second)}.{milliseconds:03}Z"


@functools.lru_cache(2)
def _second(timestamp: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(timestamp))


@functools.lru_cache(512)
def _names(template: str | None) -> tuple[str, ...]:
    try:
        names = [name or "" for _, name, _, _ in string.Formatter().parse(template or "")]
    except (TypeError, ValueError):
        return ()
    return tuple(name for name in names if name.isidentifier() and not name.startswith("log_"))
