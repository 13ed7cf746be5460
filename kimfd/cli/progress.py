"""A line on the terminal that tells how many bytes or rows are done."""

import sys
import time
from typing import Self

import click

_INTERVAL = 0.2


class ProgressLine:
    """Used with `with`. It is silent unless standard error is a terminal."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._visible = sys.stderr.isatty()
        self._total = self._done = 0
        self._drawn_at = 0.0

    def __enter__(self) -> Self:
        self._draw(f"{self._label}: the index")
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def expect(self, size: int) -> None:
        self._total = size

    def advance(self, size: int) -> None:
        self._done += size
        if self._is_due():
            total = max(self._total, self._done)
            self._draw(f"{self._label}: {self._done / total:.0%} of {megabytes(total)}")

    def rows(self, done: int, total: int) -> None:
        if self._is_due():
            self._draw(f"{self._label}: {done / total:.0%} of {total:,} rows")

    def clear(self) -> None:
        """Make way for other output."""
        self._draw("")

    def _is_due(self) -> bool:
        if due := time.monotonic() - self._drawn_at >= _INTERVAL:
            self._drawn_at = time.monotonic()
        return due

    def _draw(self, text: str) -> None:
        if self._visible:
            click.echo(f"\r\x1b[K{text}", nl=False, err=True)


def megabytes(size: int) -> str:
    return f"{size / 1e6:,.1f} MB"
