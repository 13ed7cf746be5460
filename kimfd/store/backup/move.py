"""Copy the SQLite store of a stopped server to PostgreSQL."""

from contextlib import ExitStack, closing

from kimfd.store import pairing
from kimfd.store.backup import embedded, index, live
from kimfd.store.backup.content import Damage, Progress
from kimfd.store.backup.layout import filling_blobs, sync_blobs
from kimfd.store.backup.restore import copy_blobs
from kimfd.store.errors import StoreError, file_errors
from kimfd.store.folder import BlobFolder
from kimfd.store.service import StoreSettings


def move(old: StoreSettings, new: StoreSettings, progress: Progress) -> int:
    """All of it or nothing, and `old` stays as it is. Returns the number of rows."""
    source, target = live.layout(old), live.layout(new)
    with file_errors(), ExitStack() as stack:
        reader = stack.enter_context(closing(live.open_existing(old)))
        index.store_format(reader)
        _refuse_running(old)
        # It writes nothing, but keeps commands and starting servers from doing so.
        tx = stack.enter_context(stack.enter_context(closing(live.open_existing(old))).writing())
        if faults := embedded.structural_faults(tx) or embedded.broken_references(tx):
            raise Damage(faults[0])
        database = stack.enter_context(live.reserving(new))
        if new_folder := target.blobs.resolve() != source.blobs.resolve():
            if target.blobs.resolve().is_relative_to(source.blobs.resolve()):
                raise StoreError(f"{target.blobs} is inside {source.blobs}")
            stack.enter_context(filling_blobs(target))
            BlobFolder(target.blobs).check_room(index.totals(reader)[1])
            copy_blobs(reader, source, target, progress)
            sync_blobs(target)
        with database.writing() as reserved:
            rows = live.fill(tx, reserved, progress)
            if new_folder:
                pairing.forget(reserved)
            _refuse_running(old)  # one that was half way through its start before
    return rows


def _refuse_running(store: StoreSettings) -> None:
    if BlobFolder(store.blob_folder).in_use():
        raise StoreError("a server is running on this store; stop it first")
