"""Move a blob to or from the disk in blocks, without blocking the reactor."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Self, TypeVar

from twisted.internet.defer import CancelledError, Deferred

from kimfd.services import Threads
from kimfd.store import blobs
from kimfd.store.blobs import Blob
from kimfd.store.database import Database
from kimfd.store.errors import BlobGone, CommitUnknown, StoreError, file_errors
from kimfd.store.folder import NewFile
from kimfd.store.sql import Transaction

T = TypeVar("T")

BLOCK = 256 * 1024

_WRITE_STEP = 4 * BLOCK
_CACHED = memoryview(bytearray(BLOCK))  # only the reactor reads into it


class Upload:
    """A new blob, used with `async with`. It leaves nothing behind unless `commit` succeeds."""

    def __init__(
        self, file: NewFile, disk: Threads, database: Database, in_doubt: Callable[[NewFile], None]
    ) -> None:
        """`in_doubt` takes over the file if nobody can tell yet whether the index has it."""
        self._file = file
        self._in_doubt = in_doubt
        self._disk = disk
        self._database = database
        self._buffer: list[bytes] = []
        self._buffered = 0
        self._writing: Deferred[object] | None = None
        self._committed = False
        self._maybe_indexed = False
        self._error: StoreError | None = None

    @property
    def id(self) -> str:
        return self._file.id

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._committed:
            await self._disk.run(self._file.keep)
        else:
            await self.discard()

    async def write(self, data: bytes) -> None:
        """Waits while the disk is more than a step behind, which slows the sender down."""
        self._buffer.append(data)
        self._buffered += len(data)
        if self._buffered >= _WRITE_STEP:
            await self._catch_up()
            self._writing = self._disk.run(self._file.append, self._take())

    async def write_or_give_up(self, data: bytes) -> None:
        """For a sender that cannot be interrupted: free the room now, and fail at `commit`."""
        if self._error is None:
            try:
                await self.write(data)
            except StoreError as error:
                self._error = error
                await self.discard()

    async def commit(self, work: Callable[[Transaction, Blob], T]) -> T:
        """Put the file on disk, then index it in one transaction with `work`."""
        if self._error is not None:
            raise self._error
        await self._catch_up()
        await self._disk.run(self._file.seal, self._take())
        blob = Blob(self.id, self._file.size, inline=False)

        def index(tx: Transaction) -> T:
            self._file.confirm()
            blobs.add(tx, blob, self._file.sha256.hexdigest())
            return work(tx, blob)

        self._maybe_indexed = True
        try:
            result = await self._database.write(index)
        except (CommitUnknown, CancelledError):  # cancelling does not stop the write
            self._in_doubt(self._file)
            raise
        except Exception:
            self._maybe_indexed = False
            raise
        self._committed = True
        return result

    async def discard(self) -> None:
        if self._maybe_indexed:
            return
        self._take()
        try:
            await self._catch_up()
        except StoreError:
            pass  # of no interest in a file that goes
        finally:
            await self._disk.run(self._file.discard)

    def _take(self) -> bytes:
        data, self._buffer, self._buffered = b"".join(self._buffer), [], 0
        return data

    async def _catch_up(self) -> None:
        writing, self._writing = self._writing, None
        if writing is not None:
            await writing


class Download:
    """The blocks of a blob, used with `async with` and then `async for`.

    Entering raises `BlobGone` for a deleted blob. A later deletion does not cut the download.
    """

    def __init__(
        self, blob: Blob, part: range, path: Path, disk: Threads, database: Database
    ) -> None:
        self._blob = blob
        self._path = path
        self._disk = disk
        self._database = database
        self._descriptor: int | None = None
        self._offset, self._end = part.start, part.stop
        self._first = b""

    async def __aenter__(self) -> Self:
        return await self.open()

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def open(self) -> Self:
        if self._blob.inline:
            content = await self._database.read(lambda tx: blobs.inline_content(tx, self._blob.id))
            if content is None:
                raise BlobGone(self._blob.id)
            self._first = content[self._offset : self._end]
        else:
            try:
                self._first = await self._disk.run(self._read)
            except BlobGone:
                if await self._database.read(lambda tx: blobs.is_held(tx, self._blob.id)):
                    raise StoreError(f"{self._path} is missing, although in use") from None
                raise
        return self

    async def close(self) -> None:
        if self._descriptor is not None:
            await self._disk.run(self._close)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        block, self._first = self._first, b""
        if block:
            return block
        if self._descriptor is None:
            raise StopAsyncIteration
        return self._read_cached(self._descriptor) or await self._disk.run(self._read)

    def _read_cached(self, descriptor: int) -> bytes:
        """What the kernel has at hand needs no thread. The last block does, to close the file."""
        if sys.platform != "linux" or self._end - self._offset <= BLOCK:
            return b""
        try:
            size = os.preadv(descriptor, [_CACHED], self._offset, os.RWF_NOWAIT)
        except OSError:
            return b""
        self._offset += size
        return bytes(_CACHED[:size])

    def _read(self) -> bytes:
        wanted = min(BLOCK, self._end - self._offset)
        try:
            with file_errors():
                block = os.pread(self._open(), wanted, self._offset)
            if wanted and not block:
                raise StoreError(f"{self._path} is shorter than the index says")
        except StoreError:
            self._close()
            raise
        self._offset += len(block)
        if self._offset == self._end:
            self._close()
        return block

    def _open(self) -> int:
        if self._descriptor is None:
            try:
                self._descriptor = os.open(self._path, os.O_RDONLY)
            except FileNotFoundError:
                raise BlobGone(self._blob.id) from None
        return self._descriptor

    def _close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
