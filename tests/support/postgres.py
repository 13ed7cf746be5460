"""Debian's PostgreSQL on a free loopback port, started once for the whole run.

With KIMFD_TEST_ENGINE=postgres, `hosts.write_config` and `engine` put every index there.
"""

import atexit
import functools
import itertools
import os
import pwd
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psycopg

from kimfd.store.service import StoreSettings
from tests.support import needs

PASSWORD = "open-sesame-4711"

_SETTINGS = {
    "listen_addresses": "127.0.0.1",
    "unix_socket_directories": "",
    "max_connections": 200,
    "shared_buffers": "32MB",
    "dynamic_shared_memory_type": "mmap",
    "autovacuum": "off",
    # Defaults that kimfd must not depend on.
    "synchronous_commit": "off",
    "default_transaction_isolation": "serializable",
}


_everywhere = os.environ.get("KIMFD_TEST_ENGINE") == "postgres"


def everywhere():
    return _everywhere


class OnPostgres:
    """Mixed in before a test case, it sets the switch for that case."""

    wanted = True

    def setUp(self):
        self.patch(sys.modules[__name__], "_everywhere", self.wanted)
        return super().setUp()


class OnSQLite(OnPostgres):
    wanted = False


class Server:
    def __init__(self):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        self._programs = Path(found[-1] if found else needs.program("initdb", "postgresql")).parent
        self._folder = Path(tempfile.mkdtemp(prefix="kimfd-postgres-"))
        self._process = None
        self._numbers = itertools.count(1)
        atexit.register(self._remove)
        self._options = {"cwd": self._folder, "stderr": subprocess.STDOUT}
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            user = pwd.getpwnam("nobody")
            os.chown(self._folder, user.pw_uid, user.pw_gid)
            self._options |= {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        (self._folder / "password").write_text(PASSWORD)
        (self._folder / "password").chmod(0o644)
        initdb = [self._programs / "initdb", "--no-sync", "--auth=password", "--pwfile=password"]
        # A locale that does not sort by bytes.
        locale = ["--encoding=UTF8", "--locale=C", "--locale-provider=icu", "--icu-locale=de"]
        subprocess.check_output([*initdb, *locale, "--username=kimfd", "data"], **self._options)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]

    def start(self, **settings):
        """Blocks until it answers. Does nothing if it runs."""
        if self._process is not None:
            return None
        settings = {**_SETTINGS, "port": self.port, **settings}
        command = [self._programs / "postgres", "-D", "data"]
        command += [f"--{name}={value}" for name, value in settings.items()]
        if setpriv := shutil.which("setpriv"):  # so that a run that is killed leaves no server
            command = [setpriv, "--pdeathsig", "QUIT", *command]
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen(command, stdout=log, **self._options)
        deadline = time.monotonic() + 60
        while True:
            try:
                return self.run("SELECT 1")
            except psycopg.OperationalError:
                waiting = self._process.poll() is None and time.monotonic() < deadline
                assert waiting, (self._folder / "log").read_text()
                time.sleep(0.05)

    def stop(self):
        """Like a crash: no checkpoint, and recovery at the next start."""
        process, self._process = self._process, None
        if process is not None:
            process.send_signal(signal.SIGQUIT)
            process.wait()

    def conninfo(self, database):
        return f"host=127.0.0.1 port={self.port} dbname={database} user=kimfd password={PASSWORD}"

    def run(self, sql):
        with psycopg.connect(self.conninfo("postgres"), autocommit=True) as connection:
            connection.execute(sql)

    def create(self):
        """A schema is as good as a database to kimfd, and is made in no time."""
        name = f"test{next(self._numbers)}"
        self.run(f"CREATE SCHEMA {name}")
        return f"{self.conninfo('postgres')} options=-csearch_path={name}"

    def _remove(self):
        self.stop()
        shutil.rmtree(self._folder)


@functools.cache
def _server():
    return Server()


def server():
    """The running server. Call this, and `start`, on the main thread only."""
    _server().start()
    return _server()


def fresh_database():
    """The value for `store.postgres` of a new, empty database. It lasts to the end of the run."""
    return server().create()


@functools.cache
def database_of(folder):
    return fresh_database()


def engine(folder):
    """That of the switch. The same folder gives the same store."""
    database = database_of(folder) if everywhere() else None
    return StoreSettings(folder=folder, postgres=database).engine
