"""Find damage in a store or a backup. Each finding is one line of text."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from kimfd.store import blobs
from kimfd.store.backup import content, embedded, index, live, manifest
from kimfd.store.backup.content import Damage, Progress
from kimfd.store.backup.layout import Layout
from kimfd.store.errors import file_errors
from kimfd.store.service import StoreSettings
from kimfd.store.sql import Connection
from kimfd.store.sqlite import SQLiteConnection


def verify_store(store: StoreSettings, progress: Progress) -> Iterator[str]:
    with file_errors(), closing(live.open_existing(store)) as connection:
        yield from _findings(live.layout(store), connection, progress)


def verify_backup(root: Path, progress: Progress) -> Iterator[str]:
    backup = Layout(root)
    with file_errors():
        try:
            for name, expected in manifest.load(backup).files.items():
                content.check(root / name, content.fingerprint(content.read(root / name)), expected)
        except Damage as damage:
            yield str(damage)
            return
        with closing(embedded.open_frozen(backup.index)) as connection:
            yield from _findings(backup, connection, progress)


def _findings(store: Layout, connection: Connection, progress: Progress) -> Iterator[str]:
    index.store_format(connection)
    with connection.reading() as tx:
        # PostgreSQL looks after its pages and references itself.
        sqlite = isinstance(tx, SQLiteConnection)
        corrupt = embedded.structural_faults(tx) if sqlite else []
        broken = embedded.broken_references(tx) if sqlite and not corrupt else []
        findings = corrupt or broken + index.contradictions(tx)
    yield from findings
    if not corrupt:
        yield from _damaged_blobs(store, connection, progress)
        yield from _strays(store, connection)


def _damaged_blobs(store: Layout, connection: Connection, progress: Progress) -> Iterator[str]:
    progress.expect(index.totals(connection)[1])
    for entry in index.entries(connection):
        path = store.blob(entry.id)
        try:
            if entry.content is None:
                found = content.fingerprint(content.read(path, progress))
                content.check(path, found, entry.expected)
            else:
                found = content.fingerprint([entry.content])
                content.check(f"blob {entry.id}", found, entry.expected)
        except Damage as damage:
            if index.is_held(connection, entry.id):  # otherwise deleted since it was listed
                yield str(damage)


def _strays(store: Layout, connection: Connection) -> Iterator[str]:
    def indexed(path: Path) -> bool:
        if not path.name.isascii() or path != store.blob(path.name):
            return False
        with connection.reading() as tx:
            return blobs.exists(tx, path.name)

    def incoming(path: Path) -> bool:
        folders = (store.blobs / "incoming").glob("*")
        return any((folder / path.name).exists() for folder in folders)

    for path in store.blobs.glob("[0-9a-f][0-9a-f]/*"):
        # A file has its name under incoming/ until it has a row, and a row until it is gone.
        # Asked in that order, a running server cannot slip between the questions.
        if not indexed(path) and not incoming(path) and not indexed(path) and path.exists():
            yield f"{path} is not in the index"
