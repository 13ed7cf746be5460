"""The folder of a store. A backup looks the same, and has a manifest besides."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import attrs

from kimfd.files import make_folder, sync_folder
from kimfd.store.backup import content
from kimfd.store.errors import StoreError
from kimfd.store.folder import BlobFolder

INDEX = "index.sqlite"
STATE = "verifiers"


@attrs.frozen
class Layout:
    root: Path

    @property
    def index(self) -> Path:
        return self.root / INDEX

    @property
    def draft_index(self) -> Path:
        return self.root / f"{INDEX}.draft"

    @property
    def manifest(self) -> Path:
        return self.root / "manifest.json"

    @property
    def blobs(self) -> Path:
        return self.root / "blobs"

    def blob(self, blob_id: str) -> Path:
        return BlobFolder(self.blobs).path(blob_id)

    def state_files(self) -> list[str]:
        """What the verifiers have saved, relative to the root."""
        walk = os.walk(self.root / STATE, onerror=_unless_gone)
        paths = (Path(folder, name) for folder, _, names in walk for name in names)
        return sorted(str(path.relative_to(self.root)) for path in paths if path.is_file())


@contextmanager
def filling(root: Path) -> Iterator[Layout]:
    """Fill an empty folder. The block writes `draft_index`, which becomes the index at its end.

    Until then the index is a file that is no database. So a second writer is refused, and no
    server starts on what a crash has left. An error leaves the folder empty.
    """
    make_folder(root)
    if any(path.name != "lost+found" for path in root.iterdir()):
        raise StoreError(f"{root} is not empty")
    target = Layout(root)
    placeholder = content.create(target.index)
    try:
        with open(placeholder, "wb") as file:
            file.write(b"kimfd has not finished filling this folder.\n")
            file.flush()
            os.fsync(placeholder)
        sync_folder(root)
        make_folder(target.blobs)
        yield target
        for folder in target.blobs.iterdir():
            sync_folder(folder)
        for name in target.state_files():
            sync_folder((root / name).parent)
        target.draft_index.replace(target.index)
        sync_folder(root)
    except BaseException:
        for name in ("blobs", STATE):
            shutil.rmtree(root / name, ignore_errors=True)
        with suppress(OSError):
            for path in [*root.glob(f"{target.draft_index.name}*"), target.index]:
                path.unlink()
        raise


def _unless_gone(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error
