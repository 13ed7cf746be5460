"""The folder of a store. A backup looks the same, and has a manifest besides."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import attrs

from kimfd.files import make_folder, sync_folder
from kimfd.store.backup import content
from kimfd.store.errors import CommitUnknown, StoreError
from kimfd.store.folder import BlobFolder

INDEX = "index.sqlite"
STATE = "verifiers"


@attrs.frozen
class Layout:
    root: Path
    blobs: Path = attrs.Factory(lambda self: self.root / "blobs", takes_self=True)

    @property
    def index(self) -> Path:
        return self.root / INDEX

    @property
    def draft_index(self) -> Path:
        return self.root / f"{INDEX}.draft"

    @property
    def manifest(self) -> Path:
        return self.root / "manifest.json"

    def blob(self, blob_id: str) -> Path:
        return BlobFolder(self.blobs).path(blob_id)

    def state_files(self) -> list[str]:
        """What the verifiers have saved, relative to the root."""
        walk = os.walk(self.root / STATE, onerror=_unless_gone)
        paths = (Path(folder, name) for folder, _, names in walk for name in names)
        return sorted(str(path.relative_to(self.root)) for path in paths if path.is_file())


@contextmanager
def filling(target: Layout, load: Callable[[Path], None] | None = None) -> Iterator[Layout]:
    """Fill empty folders. The block writes `draft_index`, which at its end becomes the index, or
    is given to `load` and then deleted.

    Until then the index is a file that is no database. So a second writer is refused, and no
    server starts on what a crash has left. An error leaves the folders empty.
    """
    root = target.root
    _make_empty(root, but=target.blobs)
    placeholder = content.create(target.index)
    try:
        with open(placeholder, "wb") as file:
            file.write(b"kimfd has not finished filling this folder.\n")
            file.flush()
            os.fsync(placeholder)
        sync_folder(root)
        with filling_blobs(target):
            yield target
            sync_blobs(target)
            for name in target.state_files():
                sync_folder((root / name).parent)
            if load is None:
                target.draft_index.replace(target.index)
                sync_folder(root)
            else:
                load(target.draft_index)
    except BaseException as error:
        if not (load and isinstance(error, CommitUnknown)):
            shutil.rmtree(root / STATE, ignore_errors=True)
        _remove_index(target)
        raise
    if load is not None:
        _remove_index(target)


@contextmanager
def filling_blobs(target: Layout) -> Iterator[None]:
    """An error leaves the folder as it was, unless an index may have taken the files in."""
    existed = target.blobs.exists()
    _make_empty(target.blobs)
    try:
        yield
    except CommitUnknown:
        raise
    except BaseException:
        for folder in list(target.blobs.glob("??")) if existed else [target.blobs]:
            shutil.rmtree(folder, ignore_errors=True)
        raise


def sync_blobs(target: Layout) -> None:
    for folder in target.blobs.glob("??"):
        sync_folder(folder)


def _make_empty(folder: Path, but: Path | None = None) -> None:
    make_folder(folder)
    if any(path.name != "lost+found" and path != but for path in folder.iterdir()):
        raise StoreError(f"{folder} is not empty")


def _remove_index(target: Layout) -> None:
    with suppress(OSError):
        for path in [*target.root.glob(f"{target.draft_index.name}*"), target.index]:
            path.unlink()


def _unless_gone(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error
