"""250 follows the fsync, and a failure leaves nothing half stored."""

import errno
import fcntl
import os
import stat
from pathlib import Path

from twisted.internet.defer import DeferredList, gatherResults

from kimfd.store import folder, schema
from kimfd.store.errors import StoreError
from kimfd.store.folder import BlobFolder, NewFile
from kimfd.store.sqlite import SQLiteConnection
from tests.support import postgres
from tests.support.hosts import ALICE, BOB, CAROL, HostCase, eventually
from tests.support.mails import kim_mail


class SQLiteTests(postgres.OnSQLite, HostCase):
    async def test_the_file_and_its_name_are_on_disk_before_the_index_knows_them(self):
        provider = await self.provider()
        steps, fsync, execute = [], os.fsync, SQLiteConnection.execute

        def watched_fsync(descriptor):
            status = os.fstat(descriptor)
            steps.append("folder" if stat.S_ISDIR(status.st_mode) else status.st_size)
            fsync(descriptor)

        def watched_execute(connection, sql, *values):
            if sql.startswith("INSERT INTO mailbox"):
                steps.append(("index", connection.one("PRAGMA synchronous")[0]))
            return execute(connection, sql, *values)

        self.patch(os, "fsync", watched_fsync)
        self.patch(SQLiteConnection, "execute", watched_execute)
        self.assertStarts(await provider.send(kim_mail(ALICE, BOB, size=10**6), ALICE, BOB), "250")
        [file] = provider.files()
        self.assertEqual(steps, [file.stat().st_size, "folder", ("index", 2)])
        self.assertEqual(stat.S_IMODE(file.stat().st_mode), 0o600)

    async def test_a_grouped_commit_puts_nothing_outside_the_store(self):
        def open_files():
            return {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}

        def change(tx):
            before = open_files()
            tx.execute("UPDATE ballast SET content = randomblob(1000000)")
            return {name for name in open_files() - before if name.endswith("(deleted)")}

        provider = await self.provider()
        sql = "CREATE TABLE ballast AS SELECT randomblob(1000000) AS content"
        # The first write has a commit to itself, and the others gather meanwhile.
        writes = [provider.write(work) for work in (lambda tx: tx.execute(sql), change, change)]
        self.assertEqual((await gatherResults(writes))[1:], [set(), set()])

    async def test_a_full_index(self):
        provider = await self.provider()
        await provider.write(lambda tx: tx.one("PRAGMA max_page_count = 1"))
        client = await provider.smtp(ALICE)
        replies = [await client.send(kim_mail(ALICE, BOB), ALICE, BOB, CAROL) for _ in range(40)]
        accepted = sum(reply.startswith("250") for reply in replies)
        self.assertStarts(replies[-1], "452 4.3.1")
        self.assertEqual(len(provider.files()), accepted)
        for user in (BOB, CAROL):
            self.assertEqual(await (await provider.pop3(user)).count(), accepted)


class DurabilityTests(HostCase):
    async def assertRefusedCleanly(self, provider, reply, mend):
        client = await provider.smtp(ALICE)
        for size in (1000, 2_000_000):
            mail = kim_mail(ALICE, BOB, size=size)
            self.assertStarts(await client.send(mail, ALICE, BOB, CAROL), reply)
            self.assertEqual(provider.files(), [])
            self.assertEqual(await provider.query("SELECT id FROM blobs"), [])
        await mend()
        self.assertStarts(await client.send(mail, ALICE, BOB, CAROL), "250")
        self.assertEqual([len(await provider.fetch(user)) for user in (BOB, CAROL)], [1, 1])

    async def test_file_errors_at_each_step(self):
        for call in ("fstatvfs", "fsync", "link"):
            for number, reply in ((errno.ENOSPC, "452 4.3.1"), (errno.EIO, "451 4.3.0")):
                provider = await self.provider()

                def fail(*_, number=number):
                    raise OSError(number, os.strerror(number))

                async def mend():
                    patch.restore()  # noqa: B023

                patch = self.patch(os, call, fail)
                await self.assertRefusedCleanly(provider, reply, mend)
                await provider.host.stopService()

    async def test_the_last_room_on_the_disk_is_left_to_the_index(self):
        provider = await self.provider()
        self.patch(folder, "RESERVE", 2**60)
        patch = self.patch(folder, "RESERVE_SHARE", 1)

        async def mend():
            patch.restore()
            self.patch(folder, "RESERVE", 0)

        broken = kim_mail(ALICE, BOB, headers={"Subject": "needs a report"})
        self.assertStarts(await provider.send(broken, ALICE, BOB), "554")
        await self.assertRefusedCleanly(provider, "452 4.3.1", mend)

    async def test_a_start_clears_what_a_crash_left_and_nothing_else(self):
        provider = await self.provider()
        await provider.send(kim_mail(ALICE, BOB), ALICE, BOB)
        [accepted] = provider.files()
        root = provider.host.config.store.blob_folder
        crashed, running = BlobFolder(root), BlobFolder(root)
        for process in (crashed, running):
            process.open(lambda _: None)
        self.addCleanup(running.close)
        crashed.new_file().append(b"cut off while it was written").close()
        crashed.new_file().seal(b"cut off before the commit")
        os.link(accepted, crashed._incoming / accepted.name)  # cut off after the commit
        os.close(crashed._lock)
        under_way = running.new_file()
        under_way.append(b"another process is writing this").close()
        await provider.restart()
        self.assertEqual(sorted(f.name for f in provider.files()), [accepted.name, under_way.id])
        self.assertEqual(len(await provider.fetch(BOB)), 1)

    async def test_what_a_dead_process_left_goes_without_a_restart(self):
        provider = await self.provider()
        leftovers = provider.host.store.leftovers.job
        await leftovers.idle()
        other = BlobFolder(provider.host.config.store.blob_folder)
        self.assertEqual(other.open(lambda _: None), [])
        other.new_file().seal(b"not committed")
        for files, then in ((2, other._unlock), (0, other.close)):
            self.clock.advance(60)
            await leftovers.idle()
            self.assertEqual(len(provider.files()), files)
            then()

    async def test_a_host_that_was_taken_for_dead_accepts_no_mail_without_its_file(self):
        provider = await self.provider()
        store, seal = provider.host.store, NewFile.seal
        await store.leftovers.job.idle()
        other, dead = BlobFolder(provider.host.config.store.blob_folder), []
        self.addCleanup(other.close)

        def seal_and_lose_the_lock(file, last):
            patch.restore()
            seal(file, last)
            fcntl.flock(store._folder._lock, fcntl.LOCK_UN)
            dead.extend(other.open(store.leftovers._settle))

        patch = self.patch(NewFile, "seal", seal_and_lose_the_lock)
        self.assertStarts(await provider.send(kim_mail(ALICE, BOB), ALICE, BOB), "451")
        self.assertEqual(dead, [store._folder.process_id])
        self.clock.advance(60)
        await store.leftovers.job.idle()
        self.assertStarts(await provider.send(kim_mail(ALICE, BOB), ALICE, BOB), "250")
        self.assertEqual(other.clear_dead(store.leftovers._settle), [])
        self.assertEqual(len(await provider.fetch(BOB)), 1)

    async def test_a_start_removes_files_whose_deletion_was_cut_off(self):
        provider = await self.provider()
        await provider.send(kim_mail(ALICE, BOB), ALICE, BOB)
        await provider.host.store.collector.stopService()
        await provider.fetch(BOB)
        self.assertEqual(len(provider.files()), 1)
        await provider.restart()
        await eventually(lambda: not provider.files())


class DatabaseTests(HostCase):
    async def test_a_failing_write_does_not_touch_the_others_in_its_commit(self):
        provider = await self.provider()

        def insert(number):
            def work(tx):
                tx.execute("INSERT INTO lockouts VALUES (?, 0, 0)", str(number))
                return 1 / (number % 3)

            return provider.write(work)

        results = await DeferredList([insert(n) for n in range(9)], consumeErrors=True)
        self.assertEqual([worked for worked, _ in results], [False, True, True] * 3)
        rows = await provider.query("SELECT name_digest FROM lockouts ORDER BY 1")
        self.assertEqual("".join(name for (name,) in rows), "124578")

    async def test_a_store_of_a_newer_version_is_refused(self):
        provider = await self.provider()
        await provider.write(lambda tx: tx.execute("INSERT INTO migrations VALUES (9999)"))
        connection = provider.host.config.store.engine.connect()
        self.addCleanup(connection.close)
        self.assertIn("format 9999", str(self.assertRaises(StoreError, schema.migrate, connection)))

    async def test_a_failing_migration_changes_nothing(self):
        provider = await self.provider()
        scripts = {**schema.migrations(), 9999: "DELETE FROM accounts; NONSENSE"}
        self.patch(schema, "migrations", lambda: scripts)
        connection = provider.host.config.store.engine.connect()
        self.addCleanup(connection.close)
        self.assertRaises(StoreError, schema.migrate, connection)
        self.assertEqual(await provider.query("SELECT count(*) FROM accounts"), [(3,)])


class PostgresDurabilityTests(postgres.OnPostgres, DurabilityTests):
    pass


class PostgresDatabaseTests(postgres.OnPostgres, DatabaseTests):
    pass
