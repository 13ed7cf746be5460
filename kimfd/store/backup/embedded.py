"""The steps that only SQLite understands."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from kimfd.store.backup import content
from kimfd.store.errors import StoreError
from kimfd.store.sql import Connection, Transaction
from kimfd.store.sqlite import SQLite, SQLiteConnection


def open_existing(index: Path) -> Connection:
    if not index.exists() or not index.stat().st_size:
        raise StoreError(f"there is no store in {index.parent}: {index.name} is missing or empty")
    try:
        return SQLite(index).connect(patient=True)
    except StoreError as error:
        raise StoreError(f"cannot open {index}: {error}") from error


def open_frozen(index: Path) -> Connection:
    """For an index that nobody writes to. It leaves no trace, and works on read-only media."""
    uri = f"{index.absolute().as_uri()}?immutable=1"
    return SQLiteConnection(sqlite3.connect(uri, uri=True, isolation_level=None))


def in_memory() -> Connection:
    return SQLiteConnection(sqlite3.connect(":memory:", isolation_level=None))


def snapshot(index: Path, to: Path) -> None:
    """Copy in one reading transaction, which holds up no writer."""
    os.close(content.create(to))
    try:
        with closing(sqlite3.connect(index)) as source, closing(sqlite3.connect(to)) as target:
            target.execute("PRAGMA synchronous = FULL")
            source.backup(target)
    except sqlite3.Error as error:
        raise StoreError(f"cannot copy {index}: {error}") from error


def structural_faults(tx: Transaction) -> list[str]:
    faults = [line for (line,) in tx.all("PRAGMA integrity_check") if line != "ok"]
    return [f"the index is corrupt: {' '.join(fault.split())}" for fault in faults]


def broken_references(tx: Transaction) -> list[str]:
    return [
        f"row {row} of {table} refers to a missing row of {parent}"
        for table, row, parent, _ in tx.all("PRAGMA foreign_key_check")
    ]
