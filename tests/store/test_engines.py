"""Both engines give our SQL the same meaning."""

import contextlib
import subprocess
import sys
import time
import traceback

import attrs
from twisted.internet import reactor
from twisted.internet.defer import gatherResults
from twisted.trial.unittest import TestCase

from kimfd import config
from kimfd.config import ConfigError
from kimfd.store import postgres as engine
from kimfd.store.database import Database
from kimfd.store.errors import StoreError
from kimfd.store.service import StoreSettings
from tests.support import postgres
from tests.support.hosts import scratch, write_config


class EngineTests(TestCase):
    timeout = 60

    def setUp(self):
        self.folder = scratch(self)
        self.store = self.connect()
        with self.store.writing() as tx:
            tx.execute("CREATE TABLE things (name TEXT PRIMARY KEY, size BIGINT)")

    def connect(self):
        return self.enterContext(contextlib.closing(postgres.engine(self.folder).connect()))

    def add(self, *rows):
        with self.store.writing() as tx:
            tx.execute_each("INSERT INTO things VALUES (?,?)", list(rows))

    def ask(self, sql, *values):
        with self.store.reading() as tx:
            return tx.all(sql, *values)

    def test_text_sorts_by_its_bytes(self):
        names = ["B", "a", "a-c", "ab", "z", "ä"]
        self.add(*((name, 0) for name in reversed(names)))
        self.assertEqual(self.ask("SELECT name FROM things ORDER BY name"), [(n,) for n in names])

    def test_nul_is_no_error_and_ends_no_text(self):
        self.add(("a", 1), ("a\0b", 2))
        for name, found in [("a\0", []), ("a\0b", [(2,)])]:
            self.assertEqual(self.ask("SELECT size FROM things WHERE name = ?", name), found)

    def test_numbers(self):
        self.add(("a", 2**62), ("b", True))
        [row] = self.ask("SELECT sum(size), ? * ? FROM things", 30000, 30000)
        self.assertEqual(repr(row), repr((2**62 + 1, 900_000_000)))

    def test_marks_in_quotes_are_text(self):
        self.assertEqual(self.ask("SELECT 'it''s ?%s', ? + 1", 1), [("it's ?%s", 2)])

    def test_a_reader_keeps_its_view_and_waits_for_no_writer(self):
        with self.connect().reading() as reader:
            with self.store.writing() as tx:
                tx.execute("INSERT INTO things VALUES ('a', 1)")
                self.assertEqual(reader.all("SELECT * FROM things"), [])
            self.assertEqual(reader.all("SELECT * FROM things"), [])

    async def test_hosts_that_read_and_then_write_lose_nothing(self):
        self.add(("count", 0))

        def count(tx):
            [(size,)] = tx.all("SELECT size FROM things")
            time.sleep(0.002)
            tx.execute("UPDATE things SET size = ?", size + 1)

        hosts = [Database(reactor, postgres.engine(self.folder)) for _ in range(3)]
        for host in hosts:
            host.startService()
            self.addCleanup(host.stopService)
        await gatherResults([host.write(count) for host in hosts for _ in range(20)])
        self.assertEqual(self.ask("SELECT size FROM things"), [(60,)])


class PostgresTests(postgres.OnPostgres, EngineTests):
    def test_commits_are_durable_against_the_servers_default(self):
        self.assertEqual(self.ask("SHOW synchronous_commit"), [("on",)])

    def test_a_swallowed_failure_does_not_pass_for_a_commit(self):
        with self.assertRaises(StoreError), self.store.writing() as tx:
            tx.execute("INSERT INTO things VALUES ('a', 1)")
            with contextlib.suppress(StoreError):
                tx.execute("INSERT INTO things VALUES ('a', 2)")
        self.assertEqual(self.ask("SELECT * FROM things"), [])

    def test_errors_quote_no_row(self):
        error = self.assertRaises(StoreError, self.add, ("alice", 1), ("alice", 2))
        self.assertNotIn("alice", str(error))

    def test_a_frozen_host_loses_its_turn(self):
        self.patch(engine, "SERVING", attrs.evolve(engine.SERVING, idle=0.2))
        with self.assertRaises(StoreError), self.connect().writing() as frozen:
            frozen.execute("INSERT INTO things VALUES ('frozen', 1)")
            self.add(("next", 2))
        self.assertEqual(self.ask("SELECT name FROM things"), [("next",)])

    def test_the_wait_for_a_turn_is_bounded(self):
        self.patch(engine, "SERVING", attrs.evolve(engine.SERVING, lock=0.1))
        other = self.connect()
        with self.store.writing(), self.assertRaisesRegex(StoreError, "lock timeout"):
            other.writing().__enter__()
        with other.writing() as tx:
            tx.execute("DELETE FROM things")

    def test_another_encoding_is_refused(self):
        server = postgres.server()
        server.run("CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0")
        store = StoreSettings(postgres=server.conninfo("latin"))
        self.assertIn("UTF8", str(self.assertRaises(StoreError, store.engine.connect)))


class SettingTests(TestCase):
    def load(self, value):
        return config.load(write_config(scratch(self), store={"postgres": value}))

    def assertSecret(self, error):
        self.assertNotIn("sesame", "".join(traceback.format_exception(error)))

    def test_a_bad_value_is_named_but_not_quoted(self):
        for value in (
            "password=open sesame",
            "password=sesame\n",
            "postgresql://kimfd:sesame%zz@127.0.0.1/kimfd",
            "postgresql://kimfd:open@sesame@127.0.0.1/kimfd",
            "postgresql://kimfd:sesame/open@127.0.0.1/kimfd",
            "mysql://kimfd:sesame@127.0.0.1/kimfd",
            ["password=sesame"],
            "",
        ):
            error = self.assertRaises(ConfigError, self.load, value)
            self.assertIn("store.postgres", str(error))
            self.assertSecret(error)

    def test_a_refused_password_stays_secret(self):
        loaded = self.load(f"postgresql://kimfd:sesame@127.0.0.1:{postgres.server().port}/postgres")
        self.assertNotIn("sesame", f"{loaded!r} {loaded.store.engine!r}")
        error = self.assertRaises(StoreError, loaded.store.engine.connect)
        self.assertIn("password authentication failed", str(error))
        self.assertSecret(error)

    def test_psycopg_is_loaded_only_when_used(self):
        code = "import sys, kimfd.cli, kimfd.host; assert 'psycopg' not in sys.modules"
        subprocess.run([sys.executable, "-c", code], check=True)
