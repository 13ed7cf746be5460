"""Backup, restore and verify, on the store of a running host."""

import itertools
import json
import os
import pty
import random
import shutil
import subprocess
import tracemalloc

from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.threads import blockingCallFromThread, deferToThread

from kimfd.config import load
from kimfd.services import StartError
from kimfd.store import postgres as postgres_engine
from kimfd.store.backup import index
from kimfd.store.backup.restore import restore
from kimfd.store.backup.take import take
from kimfd.store.backup.verify import verify_store
from kimfd.store.database import Database
from kimfd.store.errors import StoreError
from tests.support import postgres
from tests.support.backups import STATE, BackupCase, Meanwhile, file_of, flip, sql
from tests.support.hosts import (
    ALICE,
    BOB,
    CAROL,
    DORA,
    eventually,
    scratch,
)
from tests.support.sandboxes import BIN, kimfd


class BackupTests(BackupCase):
    async def test_under_load(self):
        await self.fill()
        mails, links, running = [self.mail], {}, True

        async def keep_mail():
            mails.append(await self.send(BOB, size=50_000))

        async def keep_attachment():
            data = random.randbytes(300_000)
            links[await self.upload(self.form(data))] = data

        async def churn():
            await self.send(CAROL)
            link = await self.upload()
            await self.server.fetch(CAROL)
            self.assertLess((await self.delete(link)).status, 300)

        async def repeat(step):
            while running:
                await step()

        steps = (keep_mail, keep_attachment, churn)
        busy = gatherResults([Deferred.fromCoroutine(repeat(step)) for step in steps])
        try:
            await eventually(lambda: len(mails) > 10 and len(links) > 10)
            mails_before, links_before = list(mails), dict(links)
            result = await deferToThread(kimfd, "-c", self.server.file, "backup", self.backup)
            self.assertEqual(result.returncode, 0, result.stderr)
            self.assertGreater(len(mails), len(mails_before))
            for _ in range(3):
                self.assertEqual(
                    await deferToThread(list, verify_store(self.settings, Meanwhile())), []
                )
        finally:
            running = False
            await busy
        await self.succeed("verify", self.backup)
        await self.switch_to_restored()
        self.assertEqual((await self.mails(BOB))[: len(mails_before)], mails_before)
        for link, data in links_before.items():
            self.assertEqual((await self.get(link)).body, data)
        self.assertEqual(len(await self.server.fetch(ALICE)), 1)
        self.assertEqual(await self.server.query("SELECT address FROM queue_recipients"), [(DORA,)])
        restored = self.server.host.config.store.folder
        self.assertEqual((restored / STATE).read_text(), (self.store / STATE).read_text())
        for path in [self.backup, restored, *self.backup.rglob("*"), *restored.rglob("*")]:
            self.assertEqual(path.stat().st_mode & 0o077, 0, path)

    async def deleting_meanwhile(self):
        """The server deletes all but the first file that is read."""
        await self.queue_a_mail()

        async def delete():
            await self.server.fetch(BOB)
            await self.delete(self.link)
            [(mail_id,)] = await self.server.query("SELECT max(id) FROM queued_mails")
            await self.succeed("queue", "drop", mail_id)
            self.server.host.store.collector.wake()
            await eventually(lambda: len(self.server.files()) == 1)

        return Meanwhile(
            lambda: blockingCallFromThread(reactor, lambda: Deferred.fromCoroutine(delete()))
        )

    async def test_what_is_deleted_meanwhile_leaves_no_row(self):
        await self.fill()
        await deferToThread(take, self.settings, self.backup, 0, await self.deleting_meanwhile())
        await self.switch_to_restored()
        self.assertEqual((await self.mails(BOB), await self.used()), ([], 0))
        self.assertEqual((await self.get(self.link)).status, 404)
        self.assertEqual(await self.server.query("SELECT count(*) FROM queue"), [(1,)])

    async def test_what_is_deleted_meanwhile_is_no_damage(self):
        await self.fill()
        findings = verify_store(self.settings, await self.deleting_meanwhile())
        self.assertEqual(await deferToThread(list, findings), [])

    async def test_a_file_that_awaits_its_commit_is_no_damage(self):
        await self.fill()
        draft = next((self.store / "blobs/incoming").iterdir()) / "00ff"
        draft.touch()
        os.link(draft, self.store / "blobs/ff/00ff")
        await self.succeed("verify")

    async def test_without_attachments(self):
        await self.fill()
        await self.succeed("backup", self.backup, "--without-attachments")
        blob_id = (await self.file_of("attachments")).name
        self.assertEqual(list(self.backup.rglob(blob_id)), [])
        self.assertNotIn(blob_id.encode(), (self.backup / "index.sqlite").read_bytes())
        await self.switch_to_restored()
        self.assertEqual((await self.mails(BOB), await self.used()), ([self.mail], 0))

    async def test_a_damaged_file_is_left_out_only_on_request(self):
        await self.fill()
        flip(await self.file_of("attachments"))
        await self.refuse("no backup was made", "backup", self.backup)
        self.assertEqual(list(self.backup.iterdir()), [])
        result = await self.command("backup", self.backup, "--skip-damaged")
        self.assertIn("does not match its digest", result.stderr)
        await self.switch_to_restored()
        self.assertEqual((await self.mails(BOB), await self.used()), ([self.mail], 0))

    async def test_half_of_it_never_passes(self):
        await self.fill()
        config = self.other_config()
        half_backup = scratch(self) / "half"
        crash = Meanwhile(lambda: shutil.copytree(self.backup, half_backup))
        await deferToThread(take, self.settings, self.backup, 0, crash)
        await self.refuse("unfinished", "restore", half_backup, config=config)
        await self.refuse("unfinished", "verify", half_backup)
        store = load(config).store
        refusals = []

        def start_meanwhile():
            refusals.append(
                self.assertRaises(StartError, Database(reactor, store.engine).startService)
            )
            refusals.append(self.assertRaises(StoreError, list, verify_store(store, Meanwhile())))
            raise KeyboardInterrupt

        self.assertRaises(
            KeyboardInterrupt, restore, self.backup, store, Meanwhile(start_meanwhile)
        )
        for refusal in refusals:
            self.assertRegex(str(refusal), "not a database|has not finished")
        await self.succeed("restore", self.backup, config=config)

    async def test_the_other_engine_and_a_blob_folder_elsewhere(self):
        await self.fill()
        await self.succeed("backup", self.backup)
        other = None if postgres.everywhere() else postgres.fresh_database()
        await self.switch_to_restored(postgres=other, blobs=str(shared := scratch(self)))
        self.assertEqual(len(list(shared.glob("??/*"))), 3)
        await self.succeed("backup", scratch(self))
        await self.refuse("inside the store", "backup", shared / "backup")
        await self.refuse(
            "not empty", "restore", self.backup, config=self.other_config(blobs=str(shared))
        )
        self.assertEqual((await self.mails(BOB), await self.used()), ([self.mail], 110))

    async def test_refusals(self):
        await self.fill()
        await self.succeed("backup", self.backup)
        await self.refuse("is not empty", "backup", self.backup)
        await self.refuse("is not empty", "restore", self.backup)
        await self.refuse("inside the store", "backup", self.store / "backup")
        await self.refuse("there is no store", "verify", config=self.other_config())
        await self.succeed("verify", self.backup)
        await self.server.write(lambda tx: tx.execute("INSERT INTO migrations VALUES (9999)"))
        for arguments in [("verify",), ("backup", scratch(self)), ("queue", "list")]:
            await self.refuse("install the newer kimfd", *arguments)

    async def test_files_are_streamed(self):
        await self.fill()
        await self.upload(self.form(bytes(20_000_000)))
        store = self.other_store()
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        await deferToThread(take, self.settings, self.backup, 0, Meanwhile())
        restore(self.backup, store, Meanwhile())
        self.assertEqual(list(verify_store(store, Meanwhile())), [])
        self.assertLess(tracemalloc.get_traced_memory()[1], 4_000_000)

    async def test_pages(self):
        await self.fill()
        self.patch(index, "_PAGE", 1)
        self.patch(postgres_engine, "PAGE", 1)
        await deferToThread(take, self.settings, self.backup, 0, Meanwhile())
        await self.succeed("verify", self.backup)

    async def test_progress_on_a_terminal(self):
        await self.fill()
        terminal, device = pty.openpty()
        self.addCleanup(os.close, terminal)
        self.addCleanup(os.close, device)
        command = [BIN / "kimfd", "backup", self.backup, "--config", self.server.file]
        await deferToThread(subprocess.run, command, stdout=device, stderr=device, check=True)
        self.assertRegex(os.read(terminal, 4096), rb"Backing up: \d+% of ")

    async def test_every_holder_is_known(self):
        await self.fill()
        await self.succeed("backup", self.backup)
        tables = sql(
            self.backup,
            "SELECT t.name FROM sqlite_master t, pragma_table_info(t.name) c"
            " WHERE c.name = 'blob_id'",
        )
        self.assertCountEqual(itertools.chain(*tables), index.HOLDERS)


class PostgresBackupTests(postgres.OnPostgres, BackupTests):
    async def test_verify_finds(self):
        await self.fill()
        flip(await self.file_of("queued_mails"))
        await self.server.write(lambda tx: tx.execute("UPDATE quota_shares SET size = 1"))
        await self.server.write(lambda tx: tx.execute("UPDATE blobs SET holders = 2"))
        for cause in ("does not match its digest", "not charged", "counts 2 holders but has 1"):
            await self.refuse(cause, "verify")


def _edit_manifest(**changes):
    def edit(backup):
        file = backup / "manifest.json"
        file.write_text(json.dumps({**json.loads(file.read_text()), **changes}))

    return edit


def _run(statement):
    return lambda store: sql(store, statement)


def _spoil_an_sql_index(store):
    [(page,)] = sql(store, "SELECT rootpage FROM sqlite_master WHERE name = 'mailbox_by_account'")
    [(size,)] = sql(store, "PRAGMA page_size")
    flip(store / "index.sqlite", page * size - 5)


FILE_DAMAGE = [
    ("is missing", lambda root: file_of(root, "mailbox").unlink()),
    ("does not match its digest", lambda root: flip(file_of(root, "queued_mails"))),
    ("has 5 bytes instead of 110", lambda root: os.truncate(file_of(root, "attachments"), 5)),
]


class DamageTests(postgres.OnSQLite, BackupCase):
    async def each(self, damages, check):
        await self.fill()
        await self.succeed("backup", self.backup)
        for cause, damage in damages:
            config = self.other_config()
            damage(shutil.copytree(self.backup, config.parent / "store"))
            await check(cause, config)

    async def test_verify_finds(self):
        damages = [
            *FILE_DAMAGE,
            ("x is not in the index", lambda s: file_of(s, "mailbox").with_name("x").touch()),
            ("the index is corrupt", _spoil_an_sql_index),
            ("malformed", lambda store: os.truncate(store / "index.sqlite", 20_000)),
            ("has 1 bytes", _run("UPDATE blobs SET content = x'00' WHERE content IS NOT NULL")),
            ("counts 2 holders but has 1", _run("UPDATE blobs SET holders = 2")),
            ("counts 0 holders but has 1", _run("UPDATE blobs SET holders = 0")),
            ("in use but not in the index", _run("DELETE FROM blobs")),
            ("a missing row of accounts", _run("DELETE FROM accounts")),
            ("has no queue entry", _run("DELETE FROM queue")),
            ("has no recipient", _run("DELETE FROM queue_recipients")),
            ("not charged in that size", _run("UPDATE quota_shares SET size = 1")),
            (f"quota of {ALICE} is charged 110 bytes", _run("DELETE FROM attachments")),
        ]
        await self.each(damages, lambda cause, config: self.refuse(cause, "verify", config=config))

    async def test_restore_refuses(self):
        async def check(cause, config):
            backup, other = config.parent / "store", self.other_config()
            await self.refuse(cause, "restore", backup, config=other)
            self.assertEqual(list((other.parent / "store").glob("*")), [])
            await self.refuse(cause, "verify", backup)

        damages = [
            *FILE_DAMAGE,
            ("index.sqlite does not match", lambda backup: flip(backup / "index.sqlite", 9000)),
            ("state.json does not match", lambda backup: flip(backup / STATE)),
            ("state.json is missing", lambda backup: (backup / STATE).unlink()),
            ("is malformed", lambda backup: os.truncate(backup / "manifest.json", 30)),
            ("not in the manifest", _edit_manifest(files={})),
            ("install the newer kimfd", _edit_manifest(format=2)),
            ("install the newer kimfd", _edit_manifest(store_format=9999)),
        ]
        await self.each(damages, check)
