"""Bounded reads, and changes to files that outlast a power cut. Everything here blocks."""

import errno
import os
import tempfile
from pathlib import Path

_SMALL = 4 * 2**20


def read_small(path: Path) -> bytes:
    """A key, certificates or a secret. A wrong path may lead to anything; that is an `OSError`."""
    with path.open("rb") as file:
        content = file.read(_SMALL + 1)
    if len(content) > _SMALL:
        raise OSError(errno.EFBIG, f"it is larger than {_SMALL // 2**20}MB")
    return content


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(folder: Path) -> None:
    """Create what is missing of `folder`, for its owner alone."""
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(0o700, exist_ok=True)
        sync_folder(folder.parent)


def replace(path: Path, content: bytes, mode: int = 0o600) -> None:
    """Write a file so that a reader, or the next start, sees all of it or none."""
    make_folder(path.parent)
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "wb") as file:
            os.fchmod(descriptor, mode)
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, path)
    except BaseException:
        Path(draft).unlink(missing_ok=True)
        raise
    sync_folder(path.parent)
