"""The configured store, on either engine."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from kimfd.store import schema
from kimfd.store.backup import content, embedded, tables
from kimfd.store.backup.content import Progress
from kimfd.store.backup.layout import Layout
from kimfd.store.errors import CommitUnknown, StoreError
from kimfd.store.folder import BlobFolder
from kimfd.store.service import StoreSettings
from kimfd.store.sql import Connection, Transaction
from kimfd.store.sqlite import SQLite


def layout(store: StoreSettings) -> Layout:
    return Layout(store.folder, store.blob_folder)


def open_existing(store: StoreSettings) -> Connection:
    if store.postgres is None:
        return embedded.open_existing(layout(store).index)
    connection = store.engine.connect(patient=True)
    with connection.reading() as tx:
        found = "migrations" in tx.tables()
    if not found:
        connection.close()
        raise StoreError("there is no store in the PostgreSQL database")
    return connection


def snapshot(store: StoreSettings, live: Connection, target: Layout, progress: Progress) -> None:
    """Write the index of one moment as the draft of `target`. It holds up no writer."""
    if store.postgres is None:
        BlobFolder(target.blobs).check_room(layout(store).index.stat().st_size)
        embedded.snapshot(layout(store).index, target.draft_index)
        return
    os.close(content.create(target.draft_index))
    with (
        closing(SQLite(target.draft_index).connect(patient=True)) as draft,
        draft.writing() as copy,
        live.reading() as tx,
    ):
        tables.copy(tx, copy, progress)


@contextmanager
def reserving(store: StoreSettings) -> Iterator[Connection]:
    """Mark an empty PostgreSQL database, so that no server starts on it before `fill` is done.

    An error leaves it empty.
    """
    with closing(store.engine.connect(patient=True)) as connection:
        with connection.writing() as tx:
            if found := tx.tables():
                raise StoreError(f"the PostgreSQL database is not empty: it has {min(found)}")
            schema.apply(tx, only=[])
            tx.execute("INSERT INTO migrations (version) VALUES (?)", schema.UNFINISHED)
        try:
            yield connection
        except CommitUnknown as error:
            raise CommitUnknown(f"{error}; `kimfd verify` tells whether it is complete") from None
        except BaseException:
            with suppress(StoreError), connection.writing() as tx:
                if _unmark(tx):
                    tx.execute("DROP TABLE migrations")
            raise


def fill(source: Transaction, reserved: Transaction, progress: Progress) -> int:
    """Returns the number of rows."""
    _unmark(reserved)
    return tables.copy(source, reserved, progress)


def _unmark(tx: Transaction) -> bool:
    return tx.execute("DELETE FROM migrations WHERE version = ?", schema.UNFINISHED) == 1
