"""What SQL code sees of an engine. Statements are written once, with `?` for each value."""

import secrets
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

Row = tuple[Any, ...]
Value = str | bytes | int | float | None

PAGE = 500
"""The rows in one of `Transaction.pages`."""


class Transaction(Protocol):
    def execute(self, sql: str, *values: Value) -> int:
        """Run a statement and return the number of rows it changed."""

    def all(self, sql: str, *values: Value) -> list[Row]: ...

    def one(self, sql: str, *values: Value) -> Row | None: ...

    def execute_each(self, sql: str, rows: list[Row]) -> None: ...

    def pages(self, sql: str) -> Iterator[list[Row]]:
        """For more rows than fit into memory."""

    def tables(self) -> list[str]: ...


class Connection(Protocol):
    """A blocking connection, used by one thread at a time. Its errors are `StoreError`s."""

    def reading(self) -> AbstractContextManager[Transaction]:
        """A consistent view."""

    def writing(self) -> AbstractContextManager[Transaction]:
        """A transaction that is on disk when the block ends, or undone if the block raises.

        No other writing transaction runs meanwhile, on any host. After `CommitUnknown`, the next
        one sees what became of it. A statement that fails must end the block, or be undone by a
        savepoint.
        """

    def close(self) -> None: ...


class Engine(Protocol):
    def connect(self, patient: bool = False) -> Connection:
        """`patient` is for commands and migrations, whose statements may take long."""


def new_id() -> str:
    """An id that is unique across hosts and sorts by time. It is no secret."""
    return f"{time.time_ns():016x}{secrets.token_hex(6)}"
