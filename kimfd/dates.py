"""Dates as mail writes them (RFC 5322, 3.3 and 4.3).

Some client modules format dates in the German locale, "Do., 5 März 2026 09:03:01 +0100", which
`email.utils` cannot read.
"""

import email.utils
import re
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

MAX_DATE_LENGTH = 256

try:
    GERMANY: tzinfo = ZoneInfo("Europe/Berlin")
except ZoneInfoNotFoundError:
    GERMANY = UTC

_MONTHS = (
    "jan|january|januar",
    "feb|february|februar",
    # The umlaut may have been encoded, decoded or replaced in any way.
    "mar|march|mär|m.{0,3}rz",
    "apr|april",
    "may|mai",
    "jun|june|juni",
    "jul|july|juli",
    "aug|august",
    "sep|sept|september",
    "oct|october|okt|oktober",
    "nov|november",
    "dec|december|dez|dezember",
)
_MONTH = re.compile("|".join(f"({names})" for names in _MONTHS))

_US_ZONES = {"edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_GERMAN_ZONES = {"cet": 1, "met": 1, "mez": 1, "cest": 2, "mest": 2, "mesz": 2}
_ZONE_HOURS = _US_ZONES | _GERMAN_ZONES

_INNERMOST_COMMENT = re.compile(r"\((?:[^()\\]|\\.)*\)")
_DATE = re.compile(
    r"""
    (?: [a-z]+ \.? \s? ,? \s? )?
    (?P<day> \d{1,2} ) \.? \s (?P<month> \S+? ) \.? \s (?P<year> \d{2,4} ) ,? \s
    (?P<hour> \d{1,2} ) : (?P<minute> \d\d ) (?: : (?P<second> [0-5]\d | 60 ) )? \s?
    (?: (?: gmt | utc )? (?P<sign> [+-] ) (?P<hours> [01]\d | 2[0-3] ) :? (?P<minutes> [0-5]\d )
      | (?P<zone> [a-z] | ut | [a-z]{3,5} )
    )?
    """,
    re.VERBOSE | re.ASCII,
)


def parse_date(text: str) -> int | None:
    """The Unix time of an English or German date, or None if it cannot be read."""
    if len(text) > MAX_DATE_LENGTH:
        return None
    date = _DATE.fullmatch(" ".join(_without_comments(text).lower().split()))
    month = _MONTH.fullmatch(date["month"]) if date else None
    if date is None or month is None or month.lastindex is None:
        return None
    day, hour, minute = map(int, date.group("day", "hour", "minute"))
    try:
        moment = datetime(_year(date["year"]), month.lastindex, day, hour, minute, tzinfo=UTC)
    except ValueError:
        return None
    # Seconds are added afterwards because `datetime` knows no leap second.
    return int(moment.timestamp()) + int(date["second"] or 0) - _offset(date)


def format_date(timestamp: float) -> str:
    """A date for a mail header, in UTC."""
    return email.utils.format_datetime(datetime.fromtimestamp(timestamp, UTC))


def german_time(timestamp: float) -> str:
    """A time for people in Germany to read."""
    return datetime.fromtimestamp(timestamp, GERMANY).strftime("%d.%m.%Y, %H:%M Uhr (%Z)")


def _without_comments(text: str) -> str:
    found = 1
    while found:
        text, found = _INNERMOST_COMMENT.subn(" ", text)
    return text


def _year(digits: str) -> int:
    # RFC 5322, 4.3: 00 to 49 count from 2000, other short years from 1900.
    year = int(digits)
    if len(digits) < 4:
        return year + (2000 if len(digits) == 2 and year < 50 else 1900)
    if year < 1900:
        raise ValueError("RFC 5322, 3.3 has no year before 1900")
    return year


def _offset(date: re.Match[str]) -> int:
    """Seconds east of UTC."""
    if not date["sign"]:
        # RFC 5322, 4.3: a name that is not known stands for UTC.
        return _ZONE_HOURS.get(date["zone"], 0) * 3600
    seconds = int(date["hours"]) * 3600 + int(date["minutes"]) * 60
    return -seconds if date["sign"] == "-" else seconds
