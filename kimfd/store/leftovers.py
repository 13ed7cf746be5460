"""Files that may or may not be in the index: of dead processes, and of commits in doubt."""

from collections.abc import Callable

from twisted.application.service import Service
from twisted.internet.interfaces import IReactorFromThreads, IReactorTime

from kimfd.services import Job, Stack, StartError, Threads
from kimfd.store import blobs, pairing
from kimfd.store.database import Database
from kimfd.store.errors import StoreError
from kimfd.store.folder import BlobFolder, NewFile

_INTERVAL = 60


class Leftovers(Stack):
    """Holds the blob folder open, and tidies it at the start and then now and again."""

    def __init__(
        self,
        reactor: IReactorFromThreads,
        clock: IReactorTime,
        folder: BlobFolder,
        database: Database,
    ) -> None:
        Stack.__init__(self)
        self._folder = folder
        self._database = database
        self._in_doubt: list[NewFile] = []
        self._store_id = ""
        self.dead: list[str] = []
        """The processes whose files the start has cleared."""
        self.add(_Opener(self._open, folder))
        self._thread = self.add(Threads(reactor, "leftovers", 1))
        self.job = self.add(Job(clock, "Clearing leftover files", _INTERVAL, self._sweep))

    def take(self, file: NewFile) -> None:
        self._in_doubt.append(file)

    def _open(self) -> None:
        with self._database.own_connection() as connection:
            self._store_id = pairing.pair(connection, self._folder.root)
        self.dead = self._folder.open(self._settle)

    async def _sweep(self) -> None:
        # If the share has gone, `clear_dead` would make the folder beneath it ready for writing.
        await self._thread.run(pairing.check, self._folder.root, self._store_id)
        if files := list(self._in_doubt):
            await self._thread.run(self._settle, files)
            del self._in_doubt[: len(files)]
        await self._thread.run(self._folder.clear_dead, self._settle)

    def _settle(self, files: list[NewFile]) -> None:
        with self._database.own_connection() as connection:
            # SQLite's log may hold a commit that failed. Only a later one overwrites it for good.
            with connection.writing() as tx:
                tx.execute("UPDATE migrations SET version = -version")
                tx.execute("UPDATE migrations SET version = -version")
            # As a writer: an earlier commit is over by now, and a later one misses its file.
            with connection.writing() as tx:
                for file in files:
                    if blobs.exists(tx, file.id):
                        file.keep()
                    else:
                        file.discard()


class _Opener(Service):
    def __init__(self, open_folder: Callable[[], None], folder: BlobFolder) -> None:
        self._open = open_folder
        self._folder = folder

    def startService(self) -> None:
        try:
            self._open()
        except StoreError as error:
            self._folder.close()
            raise StartError(f"cannot open the store: {error}") from error
        Service.startService(self)

    def stopService(self) -> None:
        Service.stopService(self)
        self._folder.close()
