"""Make PostgreSQL treat our statements and values as SQLite does."""

import functools
import itertools
import re

import psycopg
from psycopg.abc import Buffer
from psycopg.adapt import AdaptersMap, Loader
from psycopg.types.numeric import Int8Dumper

from kimfd.store.sql import Value


@functools.lru_cache(maxsize=1024)
def statement(sql: str) -> str:
    if re.match(r"\s*(CREATE( TEMPORARY)?|ALTER) TABLE\b", sql):
        # Byte order, whatever the database's locale is, and whichever C library the server has.
        sql = re.sub(r"'[^']*'|\b(TEXT)\b", lambda m: 'TEXT COLLATE "C"' if m[1] else m[0], sql)
    numbers = itertools.count(1)
    return re.sub(r"'[^']*'|(\?)", lambda m: f"${next(numbers)}" if m[1] else m[0], sql)


def value(given: Value) -> Value:
    if isinstance(given, str):  # PostgreSQL has no NUL in text
        return given.replace("\0", "\N{REPLACEMENT CHARACTER}")
    return int(given) if isinstance(given, int) else given


class _PlainNumber(Loader):
    """sum() and avg() of integers are of the type numeric, which would become a `Decimal`."""

    def load(self, data: Buffer) -> int | float:
        digits = bytes(data)
        return float(digits) if b"." in digits else int(digits)


ADAPTERS = AdaptersMap(psycopg.adapters)
ADAPTERS.register_loader("numeric", _PlainNumber)
ADAPTERS.register_dumper(int, Int8Dumper)  # the smallest type that fits would overflow in sums
