"""The engine for several hosts.

Writing transactions take turns under one advisory lock, as they do in SQLite. So each may read and
then write, and none is ever run twice. Readers do not wait for it.
"""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import attrs
import psycopg
from psycopg.pq import TransactionStatus

from kimfd.store import dialect
from kimfd.store.errors import CommitUnknown, StoreError, StoreFull
from kimfd.store.sql import PAGE, Row, Transaction, Value

_READ = "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY"
# At a stricter level the view would date from before the wait for the lock.
_WRITE = (
    "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE;"
    f" SELECT pg_advisory_xact_lock({int.from_bytes(b'kimfd')})"
)

# The operator's connection string may override these.
_DEFAULTS = {
    "application_name": "kimfd",
    "connect_timeout": "3",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "25000",
    "target_session_attrs": "read-write",
}

_PROBE_GRACE = 0.5


@attrs.frozen(kw_only=True)
class Patience:
    """In seconds."""

    idle: float
    """Until the server ends a transaction whose client has gone silent, and so frees the lock."""
    lock: float
    statement: float
    answer: float
    """Until we give up on a server that has gone silent."""


SERVING = Patience(idle=8, lock=10, statement=10, answer=12)
PATIENT = Patience(idle=60, lock=60, statement=3600, answer=3610)


class _Silence(psycopg.OperationalError):
    pass


class _Session(psycopg.Connection[Row]):
    """libpq has no time-out for an answer, and the kernel of a frozen server keeps TCP alive."""

    answer_within = 10.0

    def wait(self, gen: Any, interval: float = 0.1, timeout: float | None = None) -> Any:
        deadline = time.monotonic() + self.answer_within
        try:
            return super().wait(gen, interval, self.answer_within)
        except psycopg.OperationalError:
            if time.monotonic() < deadline:
                raise
            self.close()
            raise _Silence(f"no answer within {self.answer_within:g} seconds") from None


class Postgres:
    def __init__(self, parameters: Mapping[str, str]) -> None:
        self._parameters: dict[str, Any] = {**_DEFAULTS, **parameters, "client_encoding": "UTF8"}
        self.trouble: str | None = None
        """Why the server is taken to be away."""
        self._probing = threading.Lock()
        self._probed_at = 0.0

    def connect(self, patient: bool = False) -> "PostgresConnection":
        return PostgresConnection(self, PATIENT if patient else SERVING)

    def session(self, patience: Patience) -> _Session:
        """While the server is away, one thread waits for it and the others fail at once."""
        if self.trouble is None:
            return self._open(patience)
        if not self._probing.acquire(blocking=False):
            # A server that is back answers the probe in no time.
            grace = max(0, self._probed_at + _PROBE_GRACE - time.monotonic())
            if not self._probing.acquire(timeout=grace):
                raise StoreError(self.trouble or "PostgreSQL is just coming back")
        try:
            self._probed_at = time.monotonic()
            return self._open(patience)
        finally:
            self._probing.release()

    def _open(self, patience: Patience) -> _Session:
        try:
            session = _Session.connect(
                autocommit=True,
                context=dialect.ADAPTERS,
                cursor_factory=psycopg.RawCursor,
                **self._parameters,
            )
            try:
                _configure(session, patience)
            except BaseException:
                session.close()
                raise
        except psycopg.Error as error:
            self.trouble = _describe(error)
            raise StoreError(self.trouble) from None
        self.trouble = None
        return session


def _configure(session: _Session, patience: Patience) -> None:
    session.answer_within = SERVING.answer
    sql = "SELECT current_setting('fsync'), current_setting('synchronous_commit')"
    [(fsync, synchronous)] = session.execute(sql).fetchall()
    if fsync != "on":
        raise StoreError("PostgreSQL runs with fsync = off, and could lose accepted mail")
    if session.info.parameter_status("server_encoding") != "UTF8":
        raise StoreError("the PostgreSQL database must have the encoding UTF8")
    settings = {
        "synchronous_commit": "remote_apply" if synchronous == "remote_apply" else "on",
        "idle_in_transaction_session_timeout": int(patience.idle * 1000),
        "lock_timeout": int(patience.lock * 1000),
        "statement_timeout": int(patience.statement * 1000),
        "jit": "off",  # compiling takes longer than any of our statements
    }
    session.execute("; ".join(f"SET {name} = {value}" for name, value in settings.items()))
    session.answer_within = patience.answer


class PostgresConnection:
    """It connects anew when a transaction begins and the old session has ended."""

    def __init__(self, engine: Postgres, patience: Patience) -> None:
        self._engine = engine
        self._patience = patience
        self._session = engine.session(patience)

    def execute(self, sql: str, *values: Value) -> int:
        return self._run(sql, values).rowcount

    def all(self, sql: str, *values: Value) -> list[Row]:
        cursor = self._run(sql, values)
        return [] if cursor.rownumber is None else cursor.fetchall()

    def one(self, sql: str, *values: Value) -> Row | None:
        rows = self.all(sql, *values)
        return rows[0] if rows else None

    def execute_each(self, sql: str, rows: list[Row]) -> None:
        values = ([*map(dialect.value, row)] for row in rows)
        with self._errors():
            self._session.cursor().executemany(dialect.statement(sql), values)

    def pages(self, sql: str) -> Iterator[list[Row]]:
        self._run(f"DECLARE pages NO SCROLL CURSOR FOR {sql}")
        while page := self.all(f"FETCH {PAGE} FROM pages"):
            yield page
        self._run("CLOSE pages")

    def tables(self) -> list[str]:
        sql = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema()"
        return [name for (name,) in self.all(sql)]

    def reading(self) -> AbstractContextManager[Transaction]:
        return self._transaction(_READ)

    def writing(self) -> AbstractContextManager[Transaction]:
        return self._transaction(_WRITE)

    def close(self) -> None:
        self._session.close()

    def _run(self, sql: str, values: tuple[Value, ...] = ()) -> psycopg.Cursor[Row]:
        # A prepared FETCH would keep the columns of the first table that it was used for.
        prepare = False if sql.startswith("FETCH") else None
        with self._errors():
            given = [*map(dialect.value, values)]
            return self._session.execute(dialect.statement(sql), given, prepare=prepare)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            if isinstance(error, _Silence):
                self._engine.trouble = _describe(error)
            full = isinstance(error, psycopg.errors.DiskFull)
            raise (StoreFull if full else StoreError)(_describe(error)) from None

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Transaction]:
        try:
            self._begin(begin)
            yield self
            self._commit(begin)
        except BaseException:
            if self._session.pgconn.transaction_status != TransactionStatus.IDLE:
                with suppress(StoreError):  # without its session the transaction is undone too
                    self._run("ROLLBACK")
            raise

    def _begin(self, begin: str) -> None:
        if not self._session.closed and self._engine.trouble is None:
            try:
                self._run(begin)
                return
            except StoreError:
                # Only now do we learn of a restart since the last transaction.
                if not self._session.closed or self._engine.trouble is not None:
                    raise
        self._session.close()
        self._session = self._engine.session(self._patience)
        self._run(begin)

    def _commit(self, begin: str) -> None:
        # PostgreSQL would answer COMMIT without an error, and roll back.
        if self._session.pgconn.transaction_status != TransactionStatus.INTRANS:
            raise StoreError("PostgreSQL: a statement has failed, and the transaction with it")
        try:
            self._run("COMMIT")
        except StoreError as error:
            if begin == _WRITE and self._session.closed:
                raise CommitUnknown(f"{error}, during a commit") from None
            raise
        except KeyboardInterrupt:
            raise CommitUnknown("interrupted during a commit") from None


def _describe(error: psycopg.Error) -> str:
    # Not the details, which quote the values of rows.
    return f"PostgreSQL: {' '.join((error.diag.message_primary or str(error)).split())}"
