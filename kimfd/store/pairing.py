"""An index and its blob folder carry the same random id. Everything here blocks.

Without it, a host whose share is not mounted would accept mail onto its own disk.
"""

import os
import secrets
from pathlib import Path

from kimfd.files import make_folder
from kimfd.store.errors import StoreError, file_errors
from kimfd.store.folder import BlobFolder
from kimfd.store.sql import Connection, Transaction

_MARK = "store-"
"""Begins the name of an empty folder, which unlike a file is made in one step. The id follows."""

_ID = "store id"
_PREFIX = "store id prefix"
"""Committed first, so that after a crash the index knows the folder that it has marked."""

_SAMPLE = 100


def pair(connection: Connection, root: Path) -> str:
    """Returns the id, which a store without one gets now. Refuses any other folder."""
    with connection.reading() as tx:
        store_id = _load(tx, _ID)
    if store_id is None:
        with connection.writing() as tx:
            if not _load(tx, _ID) and not _load(tx, _PREFIX):
                _save(tx, _PREFIX, secrets.token_hex(8))
        with connection.writing() as tx:  # starts in parallel take turns here
            store_id = _load(tx, _ID) or _mark(tx, root)
    check(root, store_id)
    return store_id


def check(root: Path, store_id: str) -> None:
    if _read(root) != store_id:
        raise _wrong_folder(root, f"it is not marked by the folder {_MARK}{store_id}")


def forget(tx: Transaction) -> None:
    """For a copy that gets a folder of its own, so that the old one cannot pass for it."""
    if "secrets" in tx.tables():
        tx.execute("DELETE FROM secrets WHERE purpose IN (?,?)", _ID, _PREFIX)


def _mark(tx: Transaction, root: Path) -> str:
    prefix, found = _load(tx, _PREFIX), _read(root)
    assert prefix is not None
    if found is None:
        _check_files(tx, root)
        found = prefix + secrets.token_hex(8)
        with file_errors():
            make_folder(root / f"{_MARK}{found}")
    elif not found.startswith(prefix):
        raise StoreError(
            f"{root} is the blob folder of another index; "
            "check store.postgres, store.folder and store.blobs"
        )
    forget(tx)
    _save(tx, _ID, found)
    return found


def _check_files(tx: Transaction, root: Path) -> None:
    rows = tx.all("SELECT id FROM blobs WHERE holders > 0 AND content IS NULL LIMIT ?", _SAMPLE)
    folder = BlobFolder(root)
    with file_errors():
        if rows and not any(folder.path(blob_id).exists() for (blob_id,) in rows):
            raise _wrong_folder(root, "it lacks the files that the index names")


def _wrong_folder(root: Path, cause: str) -> StoreError:
    return StoreError(
        f"{root} is not the blob folder of this index: {cause}; "
        "check store.blobs, and that the share is mounted"
    )


def _read(root: Path) -> str | None:
    with file_errors():
        try:
            names = sorted(os.listdir(root))
        except FileNotFoundError:
            return None
    # Two marks make an id that fits no index.
    return " ".join(name.removeprefix(_MARK) for name in names if name.startswith(_MARK)) or None


def _load(tx: Transaction, purpose: str) -> str | None:
    row = tx.one("SELECT secret FROM secrets WHERE purpose = ?", purpose)
    return bytes(row[0]).decode() if row else None


def _save(tx: Transaction, purpose: str, text: str) -> None:
    tx.execute("INSERT INTO secrets (purpose, secret) VALUES (?,?)", purpose, text.encode())
