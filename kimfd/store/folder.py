"""The files of the blobs. Everything here blocks.

    incoming/<process>/<id>   being written; the process holds a lock on its folder
    <xx>/<id>                 complete and on disk; xx are the last two digits of the id

A new file keeps its name under incoming/ until the index knows it. So after a crash, the names
left there are the only files that can be strays, and no start has to walk the whole store.
"""

import fcntl
import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from kimfd.files import make_folder, sync_folder
from kimfd.store.errors import StoreFull, file_errors
from kimfd.store.sql import new_id

# Room that new files leave to the index, so that mail can be deleted when the disk is full.
RESERVE = 256 * 2**20
RESERVE_SHARE = 0.05


class BlobFolder:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._incoming = root / "incoming" / new_id()

    def open(self, is_indexed: Callable[[str], bool]) -> None:
        """Get ready for writing, and clear what processes that have died left behind."""
        with file_errors():
            make_folder(self._incoming.parent)
            for shard in range(256):
                (self._root / f"{shard:02x}").mkdir(0o700, exist_ok=True)
            sync_folder(self._root)
            with _locked(self._incoming.parent, fcntl.LOCK_EX):
                for folder in list(self._incoming.parent.iterdir()):
                    # The folder of a running process is locked; a stopping one removes its own.
                    with (
                        suppress(BlockingIOError, FileNotFoundError),
                        _locked(folder, fcntl.LOCK_EX | fcntl.LOCK_NB),
                    ):
                        self._clear(folder, is_indexed)
                make_folder(self._incoming)
                self._lock = os.open(self._incoming, os.O_RDONLY)
                fcntl.flock(self._lock, fcntl.LOCK_EX)

    def close(self) -> None:
        with suppress(OSError):  # what is left is for the next start
            self._incoming.rmdir()
        os.close(self._lock)

    def path(self, blob_id: str) -> Path:
        return self._root / blob_id[-2:] / blob_id

    def check_room(self, wanted: int) -> None:
        with file_errors():
            _check_room(os.statvfs(self._root), wanted)

    def free_space(self) -> int:
        with file_errors():
            disk = os.statvfs(self._root)
        return disk.f_bavail * disk.f_frsize

    def new_file(self) -> "NewFile":
        blob_id = new_id()
        return NewFile(blob_id, self._incoming / blob_id, self.path(blob_id))

    def remove(self, blob_ids: list[str]) -> None:
        paths = [self.path(blob_id) for blob_id in blob_ids]
        with file_errors():
            for path in paths:
                path.unlink(missing_ok=True)
            for folder in {path.parent for path in paths}:
                sync_folder(folder)

    def _clear(self, folder: Path, is_indexed: Callable[[str], bool]) -> None:
        for leftover in folder.iterdir():
            if not is_indexed(leftover.name):
                self.path(leftover.name).unlink(missing_ok=True)
            leftover.unlink()
        folder.rmdir()


class NewFile:
    """A blob on its way to the disk: `append`, `seal`, and at last `keep` or `discard`."""

    def __init__(self, blob_id: str, draft: Path, final: Path) -> None:
        self.id = blob_id
        self.size = 0
        self.sha256 = hashlib.sha256()
        self._draft = draft
        self._final = final
        self._file: BinaryIO | None = None

    def append(self, data: bytes) -> BinaryIO:
        with file_errors():
            if self._file is None:
                self._file = open(self._draft, "xb", opener=_private)  # noqa: SIM115
            _check_room(os.fstatvfs(self._file.fileno()), len(data))
            self._file.write(data)
            self._file.flush()
        self.size += len(data)
        self.sha256.update(data)
        return self._file

    def seal(self, last: bytes) -> None:
        """Append `last`, then put both the content and its final name on disk."""
        with file_errors(), self.append(last) as file:
            os.fsync(file.fileno())
            os.link(self._draft, self._final)
            sync_folder(self._final.parent)

    def keep(self) -> None:
        with suppress(OSError):  # the blob is stored; the next start clears the spare name
            self._draft.unlink()

    def discard(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # closing repeats a failed write
                self._file.close()
            with suppress(OSError):  # the next start tries again
                self._final.unlink(missing_ok=True)
                self._draft.unlink(missing_ok=True)


def _check_room(disk: os.statvfs_result, wanted: int) -> None:
    reserve = min(RESERVE, disk.f_blocks * disk.f_frsize * RESERVE_SHARE)
    if disk.f_bavail * disk.f_frsize - wanted < reserve:
        raise StoreFull("the disk is full up to its reserve")


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


@contextmanager
def _locked(folder: Path, how: int) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, how)
        yield
    finally:
        os.close(descriptor)
