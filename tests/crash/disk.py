"""A disk that fails at one step of storing, for a host inside the test's process."""

import builtins
import errno
import functools
import os
import sqlite3
import stat

from kimfd.store import folder

FULL, BROKEN = errno.ENOSPC, errno.EIO

FILE_FAULTS = [
    (step, number)
    for step in ("open", "write", "fsync", "link", "folder sync")
    for number in (FULL, BROKEN)
]
INDEX_FAULTS = [(step, number) for step in ("statement", "commit") for number in (FULL, BROKEN)]
LATE_FAULT = ("after the commit", BROKEN)
"""The commit's fsync fails, and yet the commit has reached the disk."""

_SQLITE_CODES = {FULL: sqlite3.SQLITE_FULL, BROKEN: sqlite3.SQLITE_IOERR_FSYNC}


class Disk:
    """To be made before the host starts. `hits` counts the calls that it has failed."""

    def __init__(self, case):
        self.mend()
        self._fsync, self._link = os.fsync, os.link
        case.patch(os, "fsync", self._sync)
        case.patch(os, "link", self._name)
        folder.open = self._open  # takes the place of the builtin, for that module alone
        case.addCleanup(delattr, folder, "open")
        connection = type("Connection", (_Connection,), {"disk": self})
        case.patch(sqlite3, "connect", functools.partial(sqlite3.connect, factory=connection))

    def fail(self, step, number, statement):
        """The index fails only in a transaction with a statement that starts so."""
        self._step, self._number, self.statement, self.hits = step, number, statement, 0

    def mend(self):
        self._step = self.statement = None

    def reach(self, step):
        if step == self._step:
            self.hits += 1
            raise OSError(self._number, os.strerror(self._number))

    def reach_in_index(self, step):
        try:
            self.reach(step)
        except OSError as cause:
            error = sqlite3.OperationalError(cause.strerror)
            error.sqlite_errorcode = _SQLITE_CODES[cause.errno]
            raise error from None

    def _sync(self, descriptor):
        self.reach("folder sync" if stat.S_ISDIR(os.fstat(descriptor).st_mode) else "fsync")
        self._fsync(descriptor)

    def _name(self, *paths):
        self.reach("link")
        self._link(*paths)

    def _open(self, *arguments, **options):
        self.reach("open")
        file = builtins.open(*arguments, **options)  # noqa: SIM115
        write = file.write

        def write_by_halves(data):
            write(data[: len(data) // 2])
            self.reach("write")
            write(data[len(data) // 2 :])

        file.write = write_by_halves
        return file


class _Connection(sqlite3.Connection):
    _doomed = False

    def execute(self, sql, *values):
        if sql.startswith("BEGIN"):
            self._doomed = False
        elif self.disk.statement and sql.startswith(self.disk.statement):
            self._doomed = True
            self.disk.reach_in_index("statement")
        return super().execute(sql, *values)

    def commit(self):
        if self._doomed:
            self.disk.reach_in_index("commit")
        super().commit()
        if self._doomed:
            self.disk.reach_in_index("after the commit")
