"""The store as the services use it."""

from pathlib import Path
from typing import Any

import attrs
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IDelayedCall, IReactorTime

from kimfd.services import Job, Stack, Threads
from kimfd.settings import Duration, at_least, duration
from kimfd.store import blobs, conninfo
from kimfd.store.blobs import Blob
from kimfd.store.database import Database
from kimfd.store.folder import BlobFolder
from kimfd.store.leases import Leases
from kimfd.store.leftovers import Leftovers
from kimfd.store.shared.board import Board
from kimfd.store.shared.redis import RedisBoard, RedisURL
from kimfd.store.shared.service import Shared
from kimfd.store.sql import Engine
from kimfd.store.sqlite import SQLite
from kimfd.store.transfer import Download, Upload

_DISK_THREADS = 8
_GARBAGE_BATCH = 500
_GARBAGE_INTERVAL = 60
_GATHERING = 0.1


@attrs.frozen(kw_only=True)
class StoreSettings:
    folder: Path = Path("/var/lib/kimfd")
    blobs: Path | None = None
    # Not declared as text, because the complaints about text quote the value, password and all.
    postgres: Any = attrs.field(default=None, repr=False, validator=conninfo.check)
    redis: RedisURL | None = None
    lease: Duration = attrs.field(default=duration("30s"), validator=at_least(1, "1s"))

    @property
    def engine(self) -> Engine:
        if self.postgres is not None:
            return conninfo.engine(self.postgres)
        return SQLite(self.folder / "index.sqlite")

    @property
    def blob_folder(self) -> Path:
        return self.blobs or self.folder / "blobs"


class Store(Stack):
    def __init__(
        self, reactor: Any, clock: IReactorTime, settings: StoreSettings, board: Board | None = None
    ) -> None:
        Stack.__init__(self)
        self.database = Database(reactor, settings.engine)
        self.collector = Job(clock, "Removing deleted files", _GARBAGE_INTERVAL, self._collect)
        self._reactor = reactor
        self._gathering: IDelayedCall | None = None
        self._folder = BlobFolder(settings.blob_folder)
        self._disk = Threads(reactor, "disk", _DISK_THREADS)
        self.leftovers = Leftovers(reactor, clock, self._folder, self.database)
        for service in (self.database, self.leftovers, self._disk):
            self.add(service)
        self.leases = self.add(
            Leases(
                self.database,
                reactor,
                self._folder.process_id,
                settings.lease,
                lambda: self.leftovers.dead,
            )
        )
        if settings.redis is not None:
            board = RedisBoard(reactor, settings.redis)
        self.shared = self.add(Shared(reactor, clock, board))
        self.add(self.collector)

    def stopService(self) -> Deferred[None]:
        if self._gathering is not None and self._gathering.active():
            self._gathering.cancel()
            self.collector.wake()
        return Stack.stopService(self)

    def collect_soon(self) -> None:
        """After `blobs.release`. Files that go together share their syncs and their commit."""
        if self.running and not (self._gathering and self._gathering.active()):
            self._gathering = self._reactor.callLater(_GATHERING, self.collector.wake)

    async def check_room(self, wanted: int = 0) -> None:
        """Raises `StoreFull` if what a peer wants to add would use up the reserve."""
        await self._disk.run(self._folder.check_room, wanted)

    async def free_space(self) -> int:
        return await self._disk.run(self._folder.free_space)

    def upload(self) -> Upload:
        return Upload(self._folder.new_file(), self._disk, self.database, self.leftovers.take)

    def download(self, blob: Blob, part: range | None = None) -> Download:
        return Download(
            blob, part or range(blob.size), self._folder.path(blob.id), self._disk, self.database
        )

    async def _collect(self) -> None:
        # The file goes before its row, so a crash in between leaves nothing unknown behind.
        garbage = await self.database.read(lambda tx: blobs.garbage(tx, _GARBAGE_BATCH))
        if garbage:
            await self._disk.run(self._folder.remove, [b.id for b in garbage if not b.inline])
            await self.database.write(lambda tx: blobs.forget(tx, garbage))
        if len(garbage) == _GARBAGE_BATCH:
            self.collector.wake()
