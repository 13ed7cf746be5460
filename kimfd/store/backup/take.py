"""Back up a store, whether or not its server runs."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from kimfd import __version__
from kimfd.files import make_folder
from kimfd.store.backup import content, embedded, index, live, manifest
from kimfd.store.backup.content import Damage, Fingerprint, Progress
from kimfd.store.backup.layout import INDEX, Layout, filling
from kimfd.store.errors import StoreError, file_errors
from kimfd.store.folder import BlobFolder
from kimfd.store.service import StoreSettings
from kimfd.store.sql import Connection


def take(
    store: StoreSettings,
    to: Path,
    now: int,
    progress: Progress,
    *,
    attachments: bool = True,
    skip_damaged: Callable[[Damage], None] | None = None,
) -> tuple[int, int]:
    """Returns the number and the bytes of the blob files. A damaged one ends the backup, unless
    there is a `skip_damaged` to tell.
    """
    source = live.layout(store)
    if any(to.resolve().is_relative_to(each.resolve()) for each in (source.root, source.blobs)):
        raise StoreError(f"{to} is inside the store")
    with file_errors(), closing(live.open_existing(store)) as current:
        index.store_format(current)
        with filling(Layout(to)) as target:
            live.snapshot(store, current, target, progress)
            with closing(embedded.open_existing(target.draft_index)) as copy:
                store_format = index.store_format(copy)
                _trim(copy, attachments)
                left_out = _copy_blobs(source, current, target, copy, progress, skip_damaged)
                with copy.writing() as tx:
                    index.drop(tx, left_out)
                totals = index.totals(copy)
            files = _copy_state(source, target)
            files[INDEX] = content.fingerprint(content.read(target.draft_index))
        manifest.save(
            target,
            manifest.Manifest(
                kimfd=__version__, store_format=store_format, taken_at=now, files=files
            ),
        )
    return totals


def _trim(copy: Connection, attachments: bool) -> None:
    with copy.writing() as tx:
        if faults := embedded.structural_faults(tx):
            raise Damage(faults[0])
        index.drop_transient(tx)
        if not attachments:
            index.drop(tx, index.attachments(tx))


def _copy_blobs(
    source: Layout,
    current: Connection,
    target: Layout,
    copy: Connection,
    progress: Progress,
    skip_damaged: Callable[[Damage], None] | None,
) -> list[str]:
    """Returns the ids of those that are left out."""
    _, size = index.totals(copy)
    BlobFolder(target.blobs).check_room(size)
    progress.expect(size)
    left_out = []
    for entry in index.files(copy):
        to = target.blob(entry.id)
        make_folder(to.parent)
        try:
            content.copy(source.blob(entry.id), to, entry.expected, progress)
        except Damage as damage:
            # The server releases a blob before it removes the file, and never holds it again.
            if index.is_held(current, entry.id):
                if skip_damaged is None:
                    raise
                skip_damaged(damage)
            left_out.append(entry.id)
    return left_out


def _copy_state(source: Layout, target: Layout) -> dict[str, Fingerprint]:
    copied = {}
    for name in source.state_files():
        make_folder((target.root / name).parent)
        try:
            copied[name] = content.copy(source.root / name, target.root / name)
        except Damage:
            if (source.root / name).exists():  # otherwise a draft, which has been renamed
                raise
    return copied
