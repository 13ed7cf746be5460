"""How the store fails. Callers answer with a temporary error, and nothing is half stored."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class StoreError(Exception):
    """The store cannot be read or written just now."""


class StoreFull(StoreError):
    """There is no room left."""


class CommitUnknown(StoreError):
    """A commit failed in such a way that it may have taken effect, as a whole."""


class BlobGone(StoreError):
    """The blob was deleted after it had been listed."""


@contextmanager
def file_errors() -> Iterator[None]:
    """Turn the operating system's errors into the store's."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        raise (StoreFull if full else StoreError)(str(error)) from error
