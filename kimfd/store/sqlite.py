"""The embedded engine."""

import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import attrs

from kimfd.files import make_folder
from kimfd.store.errors import CommitUnknown, StoreError, StoreFull, file_errors
from kimfd.store.sql import PAGE, Row, Transaction, Value

_LOCK_PATIENCE = 30

_PRAGMAS = (
    "journal_mode = WAL",
    "synchronous = FULL",  # in WAL mode, anything less may lose the last commits with the power
    "foreign_keys = ON",
    "secure_delete = ON",
    "journal_size_limit = 16777216",
)


@attrs.frozen
class SQLite:
    path: Path

    def connect(self, patient: bool = False) -> "SQLiteConnection":
        with file_errors():
            make_folder(self.path.parent)
            # Only when new: closing a descriptor drops this process's locks on the file.
            if not self.path.exists():
                self.path.touch(0o600)
        with _sqlite_errors():
            connection = sqlite3.connect(
                self.path, timeout=_LOCK_PATIENCE, isolation_level=None, check_same_thread=False
            )
            for pragma in _PRAGMAS:
                connection.execute(f"PRAGMA {pragma}")
            # Each savepoint of a grouped commit would copy pages, addresses and all, to /var/tmp.
            # Commands and migrations may sort more than fits into memory.
            if not patient:
                connection.execute("PRAGMA temp_store = MEMORY")
        return SQLiteConnection(connection)


class SQLiteConnection:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def execute(self, sql: str, *values: Value) -> int:
        try:
            return self._connection.execute(sql, values).rowcount
        except sqlite3.OperationalError as error:
            raise _store_error(error) from error

    def all(self, sql: str, *values: Value) -> list[Row]:
        try:
            return self._connection.execute(sql, values).fetchall()
        except sqlite3.OperationalError as error:
            raise _store_error(error) from error

    def one(self, sql: str, *values: Value) -> Row | None:
        rows = self.all(sql, *values)
        return rows[0] if rows else None

    def execute_each(self, sql: str, rows: list[Row]) -> None:
        with _sqlite_errors():
            self._connection.executemany(sql, rows)

    def pages(self, sql: str) -> Iterator[list[Row]]:
        with _sqlite_errors():
            cursor = self._connection.execute(sql)
            while page := cursor.fetchmany(PAGE):
                yield page

    def tables(self) -> list[str]:
        sql = "SELECT name FROM sqlite_master WHERE type = 'table' AND name NOT GLOB 'sqlite_*'"
        return [name for (name,) in self.all(sql)]

    def reading(self) -> AbstractContextManager[Transaction]:
        return self._transaction("BEGIN")

    def writing(self) -> AbstractContextManager[Transaction]:
        return self._transaction("BEGIN IMMEDIATE")

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Transaction]:
        with _sqlite_errors():
            self._connection.execute(begin)
            try:
                yield self
                self._commit()
            except BaseException:
                with suppress(sqlite3.Error):  # it must not hide the first error
                    self._connection.rollback()
                raise

    def _commit(self) -> None:
        try:
            self._connection.commit()
        except sqlite3.OperationalError as error:
            if isinstance(_store_error(error), StoreFull):
                raise
            # After a failed fsync the log may hold the commit, and recovery would apply it.
            raise CommitUnknown(f"SQLite: {error}") from error


@contextmanager
def _sqlite_errors() -> Iterator[None]:
    try:
        yield
    except (sqlite3.IntegrityError, sqlite3.ProgrammingError):
        raise  # a fault of the statement, not of the store
    except sqlite3.DatabaseError as error:
        raise _store_error(error) from error


def _store_error(error: sqlite3.Error) -> StoreError:
    full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
    return (StoreFull if full else StoreError)(f"SQLite: {error}")
