"""Read and copy files in blocks, and hold them against their digests."""

import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Protocol

import attrs

from kimfd.store.errors import StoreError
from kimfd.store.transfer import BLOCK


class Damage(StoreError):
    """Something is not as it was written."""


class Progress(Protocol):
    def expect(self, size: int) -> None: ...

    def advance(self, size: int) -> None: ...

    def rows(self, done: int, total: int) -> None: ...


@attrs.frozen
class Fingerprint:
    size: int
    digest: str


def fingerprint(blocks: Iterable[bytes]) -> Fingerprint:
    size, sha256 = 0, hashlib.sha256()
    for block in blocks:
        size += len(block)
        sha256.update(block)
    return Fingerprint(size, f"sha256:{sha256.hexdigest()}")


def read(path: Path, progress: Progress | None = None) -> Iterator[bytes]:
    try:
        with path.open("rb") as file:
            while block := file.read(BLOCK):
                yield block
                if progress:
                    progress.advance(len(block))
    except FileNotFoundError:
        raise Damage(f"{path} is missing") from None
    except OSError as error:
        raise Damage(f"{path} cannot be read: {error.strerror}") from error


def check(name: object, found: Fingerprint, expected: Fingerprint) -> None:
    if found.size != expected.size:
        raise Damage(f"{name} has {found.size} bytes instead of {expected.size}")
    if found.digest != expected.digest:
        raise Damage(f"{name} does not match its digest")


def copy(
    source: Path, to: Path, expected: Fingerprint | None = None, progress: Progress | None = None
) -> Fingerprint:
    """Make a new, private file and sync it, but not its folder. `Damage` leaves no file."""

    def written() -> Iterator[bytes]:
        for block in read(source, progress):
            file.write(block)
            yield block

    try:
        with open(create(to), "wb") as file:
            found = fingerprint(written())
            check(source, found, expected or found)
            file.flush()
            os.fsync(file.fileno())
    except Damage:
        to.unlink()
        raise
    return found


def create(path: Path) -> int:
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
