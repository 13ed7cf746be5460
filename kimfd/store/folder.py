"""The files of the blobs. Everything here blocks.

    store-<id>/               names the index that this belongs to; see `pairing`
    locks/<process>           locked while the process lives
    incoming/<process>/<id>   being written
    <xx>/<id>                 complete and on disk; xx are the last two digits of the id

A new file keeps its name under incoming/ until the index knows it. So after a crash, the names
left there are the only files that can be strays, and no start has to walk the whole store.
"""

import errno
import fcntl
import hashlib
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from kimfd.files import make_folder, sync_folder
from kimfd.store.errors import StoreFull, file_errors
from kimfd.store.sql import new_id

# Room that new files leave to the index, so that mail can be deleted when the disk is full.
RESERVE = 256 * 2**20
RESERVE_SHARE = 0.05


Settle = Callable[[list["NewFile"]], None]
"""Keeps or discards each file, as the index says."""


class BlobFolder:
    def __init__(self, root: Path) -> None:
        self.process_id = new_id()
        self._root = root
        self._incoming = root / "incoming" / self.process_id
        self._locks = root / "locks"
        self._lock: int | None = None

    def open(self, settle: Settle) -> list[str]:
        """Get ready for writing. Returns what `clear_dead` does."""
        with file_errors():
            make_folder(self._incoming.parent)
            make_folder(self._locks)
            for shard in range(256):
                (self._root / f"{shard:02x}").mkdir(0o700, exist_ok=True)
            sync_folder(self._root)
        return self.clear_dead(settle)

    def clear_dead(self, settle: Settle) -> list[str]:
        """Clear what processes that have died left behind, and return their ids."""
        with file_errors():
            self._show_life()
            known = {*os.listdir(self._incoming.parent), *os.listdir(self._locks)}
            # NFS gives a deleted file that is still open a name like .nfs0001.
            others = sorted(name for name in known - {self.process_id} if name.isalnum())
            return [process for process in others if self._clear_if_dead(process, settle)]

    def in_use(self) -> bool:
        """Whether any process has the folder open. Asking changes nothing."""
        with file_errors():
            for path in self._locks.glob("[!.]*"):
                with suppress(FileNotFoundError), path.open("rb") as file:
                    try:
                        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    except BlockingIOError:
                        return True
        return False

    def close(self) -> None:
        with suppress(OSError):  # what is left is for another process
            self._incoming.rmdir()
            (self._locks / self.process_id).unlink()
        self._unlock()

    @property
    def root(self) -> Path:
        return self._root

    def path(self, blob_id: str) -> Path:
        return Path(f"{self._root}/{blob_id[-2:]}/{blob_id}")

    def check_room(self, wanted: int) -> None:
        with file_errors():
            _check_room(os.statvfs(self._root), wanted)

    def free_space(self) -> int:
        with file_errors():
            disk = os.statvfs(self._root)
        return disk.f_bavail * disk.f_frsize

    def new_file(self) -> "NewFile":
        # Files of one second share a folder, and so its sync when they go together.
        blob_id = f"{new_id()[:-2]}{int(time.time()) % 256:02x}"
        return NewFile(blob_id, self._incoming / blob_id, self.path(blob_id))

    def remove(self, blob_ids: list[str]) -> None:
        paths = [self.path(blob_id) for blob_id in blob_ids]
        with file_errors():
            for path in paths:
                path.unlink(missing_ok=True)
            for folder in {path.parent for path in paths}:
                sync_folder(folder)

    def _show_life(self) -> None:
        """Also after a host was cut off from NFS for so long that it was taken for dead."""
        path = self._locks / self.process_id
        while self._lock is None or not _is_named(self._lock, path):
            self._unlock()
            self._lock = _lock(path, fcntl.LOCK_EX)
        make_folder(self._incoming)

    def _unlock(self) -> None:
        lock, self._lock = self._lock, None
        if lock is not None:
            with suppress(OSError):
                os.close(lock)

    def _clear_if_dead(self, process: str, settle: Settle) -> bool:
        path, folder = self._locks / process, self._incoming.with_name(process)
        try:
            lock = _lock(path, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        try:
            if not _is_named(lock, path):  # another process was quicker
                return False
            # Without a folder it has stopped in order, or is just starting and will lock anew.
            if died := folder.exists():
                self._clear(folder, settle)
            path.unlink()
            return died
        finally:
            os.close(lock)

    def _clear(self, folder: Path, settle: Settle) -> None:
        sealed = []
        for name in filter(str.isalnum, os.listdir(folder)):
            if self.path(name).exists():
                sealed.append(NewFile(name, folder / name, self.path(name)))
            else:  # needs no index, and so works on a full disk
                (folder / name).unlink(missing_ok=True)
        with suppress(OSError, StoreFull):  # the next round tries again
            if sealed:
                settle(sealed)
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

    def confirm(self) -> None:
        """Fails if the file was cleared away. Unlike a stat, no NFS cache can answer this."""
        with file_errors():
            os.utime(self._final)

    def keep(self) -> None:
        with suppress(OSError):  # the blob is stored; the spare name goes after this process has
            self._draft.unlink()

    def discard(self) -> None:
        """Only for a file that is known not to be in the index."""
        if self._file is not None:
            with suppress(OSError):  # closing repeats a failed write
                self._file.close()
        with suppress(OSError):  # cleared after this process has gone
            self._final.unlink(missing_ok=True)
            self._draft.unlink(missing_ok=True)


def _check_room(disk: os.statvfs_result, wanted: int) -> None:
    reserve = min(RESERVE, disk.f_blocks * disk.f_frsize * RESERVE_SHARE)
    if disk.f_bavail * disk.f_frsize - wanted < reserve:
        raise StoreFull("the disk is full up to its reserve")


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)


def _lock(path: Path, how: int) -> int:
    # NFS grants an exclusive lock only on a file that is open for writing.
    descriptor = _private(str(path), os.O_RDWR | os.O_CREAT)
    try:
        fcntl.flock(descriptor, how)
    except BaseException:
        os.close(descriptor)
        raise
    return descriptor


def _is_named(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ESTALE):
            raise
        return False
