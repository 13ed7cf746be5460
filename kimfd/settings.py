"""Turn a TOML table into a frozen attrs class, or say which key is wrong and why.

Each part of kimfd declares its settings beside its code. A field's type decides how its value is
read; `kimfd.config` puts the classes together into the configuration file.
"""

import difflib
import ipaddress
import os
import re
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NewType, TypeVar, Union, get_args, get_origin, get_type_hints

import attrs

from kimfd.text import UNREADABLE

T = TypeVar("T")
Validator = Callable[[Any, "attrs.Attribute[Any]", Any], None]

Size = NewType("Size", int)
"""Bytes, written like "700MB"."""

Duration = NewType("Duration", int)
"""Seconds, written like "15m"."""

Port = NewType("Port", int)
IPAddress = NewType("IPAddress", str)

Workers = NewType("Workers", int)
"""A number of processes, or "auto" for one on each core."""

_MOST_WORKERS = 256

# gematik's interface files give 700 MB as 734003200 bytes, so the units are binary.
SIZE_UNITS = {"B": 1, "KB": 2**10, "MB": 2**20, "GB": 2**30, "TB": 2**40}
TIME_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


class SettingError(ValueError):
    """A setting cannot be used. `key` is its dotted name, as far as it is known."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(f"{key}: {cause}" if key else cause)
        self.key = key
        self.cause = cause


@contextmanager
def below(key: str) -> Iterator[None]:
    """Put `key` in front of the key of any `SettingError` from inside."""
    try:
        yield
    except SettingError as error:
        separator = "." if error.key and not error.key.startswith("[") else ""
        raise SettingError(key + separator + error.key, error.cause) from None


@attrs.frozen
class Server:
    """A host name or IP address with an optional port: "10.0.0.1", "ns:53", "[::1]:53"."""

    host: str
    port: int | None = None

    @classmethod
    def from_setting(cls, text: str) -> "Server":
        with suppress(ValueError):
            return cls(str(ipaddress.ip_address(text)))
        match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9._-]+))(?::([0-9]{1,5}))?", text)
        if not match:
            raise ValueError(f'expected a host or "host:port", found {text!r}')
        return cls(match[1] or match[2], _port(int(match[3])) if match[3] else None)


def size(text: object) -> Size:
    return Size(_quantity(text, SIZE_UNITS, "700MB"))


def duration(text: object) -> Duration:
    return Duration(_quantity(text, TIME_UNITS, "15m"))


def at_least(minimum: int | float, shown: str = "") -> Validator:
    """An attrs validator for a lower bound, which `shown` spells with its unit."""

    def check(_instance: object, field: "attrs.Attribute[Any]", value: float) -> None:
        if not value >= minimum:
            raise SettingError(field.name, f"must be at least {shown or minimum}")

    return check


def not_empty(_instance: object, field: "attrs.Attribute[Any]", value: object) -> None:
    if not value:
        raise SettingError(field.name, "must not be empty")


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """The complaint about a misspelt name."""
    choices = sorted(known)
    close = difflib.get_close_matches(name.lower(), choices, n=1)
    hint = f"did you mean {close[0]}?" if close else f"known: {', '.join(choices) or 'none'}"
    return f"unknown {what} ({hint})"


def read(kind: type[T], value: object, folder: Path) -> T:
    """Read `value` as `kind`. Relative paths start at `folder`. Raises `SettingError`."""
    result: T = _read(kind, value, folder)
    return result


def _read(kind: Any, value: object, folder: Path) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return value
    if origin in (Union, types.UnionType):  # X | None; TOML has no way to write None
        return _read(arguments[0], value, folder)
    if origin is tuple:
        items = _expect(list, value, "a list in [brackets]")
        return tuple(_at(f"[{n}]", arguments[0], item, folder) for n, item in enumerate(items, 1))
    if origin is Mapping:
        table = _expect(dict, value, "a table")
        return {key: _at(key, arguments[1], item, folder) for key, item in table.items()}
    if kind is Path:
        return folder / Path(_text(value)).expanduser()
    if hasattr(kind, "from_setting"):
        return kind.from_setting(_text(value))
    if attrs.has(kind):
        return _section(kind, _expect(dict, value, "a table"), folder)
    return _SCALARS[kind](value)


def _at(key: str, kind: Any, value: object, folder: Path) -> Any:
    try:
        with below(key):
            return _read(kind, value, folder)
    except SettingError:
        raise
    except ValueError as error:
        raise SettingError(key, str(error)) from None


def _section(kind: Any, table: dict[str, object], folder: Path) -> Any:
    fields = {name: field for name, field in attrs.fields_dict(kind).items() if field.init}
    for key in table:
        if key not in fields:
            raise SettingError(key, unknown("key", key, fields))
    for name, field in fields.items():
        if field.default is attrs.NOTHING and name not in table:
            raise SettingError(name, "is missing")
    hints = get_type_hints(kind)
    return kind(**{key: _at(key, hints[key], value, folder) for key, value in table.items()})


def _expect(kind: type[T], value: object, wanted: str) -> T:
    if type(value) is not kind:
        quoted = kind in (int, float, bool) and isinstance(value, str)
        hint = "; such a value takes no quotes" if quoted else ""
        raise ValueError(f"expected {wanted}, found {value!r}{hint}")
    return value


def _text(value: object) -> str:
    text = _expect(str, value, "text in quotes")
    if UNREADABLE in text:
        raise ValueError(f"{text!r} is not UTF-8; save the file as UTF-8")
    if not text.isprintable():
        raise ValueError(f"{text!r} holds a control character; is a backslash meant literally?")
    return text


def _quantity(value: object, units: Mapping[str, int], example: str) -> int:
    factors = {unit.lower(): factor for unit, factor in units.items()}
    match = re.fullmatch(r"\s*([0-9]{1,12})\s*([A-Za-z]+)\s*", str(value))
    unit = match[2].lower().replace("ib", "b") if match else ""
    # A capital M could be meant as months.
    if not match or unit not in factors or match[2] == "M":
        raise ValueError(
            f'expected a whole number with one of the units {", ".join(units)}, like "{example}", '
            f"found {value!r}"
        )
    if int(match[1]) * factors[unit] >= 2**60:
        raise ValueError(f"{value!r} is too large")
    return int(match[1]) * factors[unit]


def _port(value: object) -> int:
    number = _expect(int, value, "a port number")
    if not 0 <= number <= 65535:
        raise ValueError(f"{number} is not a port number")
    return number


def _workers(value: object) -> int:
    if value == "auto":
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        return min(cores or 1, _MOST_WORKERS)
    if type(value) is not int or not 1 <= value <= _MOST_WORKERS:
        raise ValueError(f'expected a number from 1 to {_MOST_WORKERS} or "auto", found {value!r}')
    return value


_SCALARS: dict[object, Callable[[object], object]] = {
    str: _text,
    bool: lambda value: _expect(bool, value, "true or false"),
    int: lambda value: _expect(int, value, "a whole number"),
    float: lambda value: float(value) if type(value) is int else _expect(float, value, "a number"),
    Size: size,
    Duration: duration,
    Port: _port,
    Workers: _workers,
    IPAddress: lambda value: str(ipaddress.ip_address(_text(value))),
}
