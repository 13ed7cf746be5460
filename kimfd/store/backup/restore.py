"""Fill an empty store from a backup."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from kimfd.files import make_folder
from kimfd.store.backup import content, embedded, index, live, manifest
from kimfd.store.backup.content import Progress
from kimfd.store.backup.layout import INDEX, Layout, filling
from kimfd.store.errors import StoreError, file_errors
from kimfd.store.service import StoreSettings
from kimfd.store.sql import Connection


def restore(backup: Path, store: StoreSettings, progress: Progress) -> manifest.Manifest:
    """All of it or nothing. An older format is migrated when the store is first used."""
    for folder in (store.folder, store.blob_folder):
        if folder.resolve().is_relative_to(backup.resolve()):
            raise StoreError(f"the store {folder} is inside the backup")
    source = Layout(backup)
    with file_errors():
        listed = manifest.load(source)
        with _filling(store, progress) as target:
            for name, expected in listed.files.items():
                to = target.draft_index if name == INDEX else target.root / name
                make_folder(to.parent)
                content.copy(backup / name, to, expected)
            with closing(embedded.open_frozen(target.draft_index)) as copy:
                index.store_format(copy)
                copy_blobs(copy, source, target, progress)
    return listed


def copy_blobs(connection: Connection, source: Layout, target: Layout, progress: Progress) -> None:
    progress.expect(index.totals(connection)[1])
    for entry in index.files(connection):
        to = target.blob(entry.id)
        make_folder(to.parent)
        content.copy(source.blob(entry.id), to, entry.expected, progress)


@contextmanager
def _filling(store: StoreSettings, progress: Progress) -> Iterator[Layout]:
    if store.postgres is None:
        with filling(live.layout(store)) as target:
            yield target
        return

    def load(draft: Path) -> None:
        with (
            closing(embedded.open_frozen(draft)) as copy,
            copy.reading() as source,
            database.writing() as tx,
        ):
            live.fill(source, tx, progress)

    with live.reserving(store) as database, filling(live.layout(store), load) as target:
        yield target
