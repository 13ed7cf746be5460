"""`kimfd move-to-postgres`."""

import tomllib
from contextlib import closing

import attrs

from kimfd.store import postgres as engine
from kimfd.store.postgres import PostgresConnection
from tests.support import postgres
from tests.support.backups import BackupCase, file_of, flip
from tests.support.hosts import ALICE, BOB, Provider, scratch


def rows(store):
    with closing(store.engine.connect()) as connection, connection.reading() as tx:
        return {name: sorted(tx.all(f"SELECT * FROM {name}"), key=repr) for name in tx.tables()}


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class MoveTests(postgres.OnSQLite, BackupCase):
    async def stopped(self):
        await self.fill()
        await self.server.host.stopService()
        self.database, self.shared = postgres.fresh_database(), scratch(self)
        self.target = attrs.evolve(self.settings, postgres=self.database)

    async def serve(self, advice):
        """With the settings that the command has printed."""
        self.assertNotIn(postgres.PASSWORD, advice)
        keys = tomllib.loads(advice.split("\n\n")[1])
        keys["postgres"] = keys["postgres"].replace("...", postgres.PASSWORD)
        config = self.other_config(folder=str(self.store), **keys)
        await self.succeed("verify", config=config)
        await self.refuse("set already", "move-to-postgres", self.database, config=config)
        self.server = Provider(self, config)
        self.assertEqual(await self.mails(BOB), [self.mail])
        self.assertEqual(len(await self.server.fetch(ALICE)), 1)
        self.assertEqual((await self.get(self.link)).body, b"attachment " * 10)

    async def test_the_files_stay_where_they_are(self):
        await self.stopped()
        self.patch(engine, "PAGE", 2)
        before = files(self.store)
        advice = await self.succeed("move-to-postgres", self.database)
        self.assertEqual(files(self.store), before)
        self.assertEqual(rows(self.target), rows(self.settings))
        await self.serve(advice)

    async def test_the_files_go_to_a_shared_folder(self):
        await self.stopped()
        before = files(self.store)
        await self.serve(
            await self.succeed("move-to-postgres", self.database, "--blobs", self.shared)
        )
        self.assertEqual(files(self.store), before)

    async def test_refusals(self):
        await self.stopped()
        self.server.start()
        await self.refuse("stop it first", "move-to-postgres", self.database)
        await self.server.host.stopService()
        await self.refuse("not empty", "move-to-postgres", self.database, "--blobs", self.store)
        await self.succeed("move-to-postgres", self.database)
        await self.refuse("database is not empty", "move-to-postgres", self.database)
        self.assertEqual(rows(self.target), rows(self.settings))

    async def test_a_failure_leaves_the_target_empty(self):
        await self.stopped()
        command = ("move-to-postgres", self.database, "--blobs", self.shared)
        insert = PostgresConnection.execute_each

        def lossy(tx, sql, page):
            insert(tx, sql, page[1:] if "INTO mailbox " in sql else page)

        self.patch(PostgresConnection, "execute_each", lossy)
        await self.refuse("mailbox has 1 rows instead of 2", *command)
        flip(file_of(self.store, "attachments"))
        await self.refuse("nothing was moved", *command)
        self.assertEqual((rows(self.target), list(self.shared.iterdir())), ({}, []))
