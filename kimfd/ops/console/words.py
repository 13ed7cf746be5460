"""Numbers as people read them."""

from datetime import UTC, datetime

_TIMES = ((2 * 86400, 86400, "days"), (2 * 3600, 3600, "hours"), (120, 60, "minutes"))


def moment(timestamp: float, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
    return datetime.fromtimestamp(timestamp, UTC).strftime(pattern)


def span(seconds: float) -> str:
    for least, unit, name in _TIMES:
        if abs(seconds) >= least:
            return f"{seconds / unit:,.0f} {name}"
    return f"{seconds * 1000:.3g} ms" if 0 < abs(seconds) < 1 else f"{seconds:.3g} s"


def number(value: float) -> str:
    return f"{value:,.0f}"


def size(value: float) -> str:
    """In the binary units of the configuration."""
    power = min(max(int(value).bit_length() - 1, 0) // 10, 4)
    scaled = value / 1024**power
    return f"{scaled:.{3 if scaled < 999 else 4}g} {('B', 'KB', 'MB', 'GB', 'TB')[power]}"
