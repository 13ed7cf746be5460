"""Fill an empty store folder from a backup."""

from contextlib import closing
from pathlib import Path

from kimfd.files import make_folder
from kimfd.store.backup import content, embedded, index, manifest
from kimfd.store.backup.content import Progress
from kimfd.store.backup.layout import INDEX, Layout, filling
from kimfd.store.errors import StoreError, file_errors


def restore(backup: Path, store: Path, progress: Progress) -> manifest.Manifest:
    """All of it or nothing. An older format is migrated when the store is first used."""
    if store.resolve().is_relative_to(backup.resolve()):
        raise StoreError(f"the store {store} is inside the backup")
    source = Layout(backup)
    with file_errors():
        listed = manifest.load(source)
        with filling(store) as target:
            for name, expected in listed.files.items():
                to = target.draft_index if name == INDEX else store / name
                make_folder(to.parent)
                content.copy(backup / name, to, expected)
            with closing(embedded.open_frozen(target.draft_index)) as copy:
                index.store_format(copy)
                progress.expect(index.totals(copy)[1])
                for entry in index.files(copy):
                    to = target.blob(entry.id)
                    make_folder(to.parent)
                    content.copy(source.blob(entry.id), to, entry.expected, progress)
    return listed
