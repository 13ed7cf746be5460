"""This version backs up, restores, migrates and reads a store of each released format."""

from contextlib import closing

from twisted.internet.threads import deferToThread

from kimfd.accountmanager import certificates, intents
from kimfd.accounts import absence, lockout, records, retirement, vouchers
from kimfd.accounts.address import Address
from kimfd.config import load
from kimfd.epa import audit
from kimfd.epa.authz import keys
from kimfd.epa.authz import records as epa_records
from kimfd.epa.devices import links, registry
from kimfd.epa.notifications import outbox
from kimfd.store.backup.move import move
from kimfd.store.schema import migrate
from kimfd.store.service import StoreSettings
from tests.store import formats
from tests.store.formats import ATTACHMENT, KVNR, LINK_ID, NOW, TELEMATIK_ID
from tests.support import postgres
from tests.support.backups import Meanwhile
from tests.support.hosts import (
    ALICE,
    BOB,
    CAROL,
    DORA,
    OTHER_DOMAIN,
    Provider,
    eventually,
    scratch,
    write_config,
)
from tests.support.kas import KASCase
from tests.support.peers import Peer
from tests.support.sandboxes import kimfd

FIXTURES = sorted(formats.FOLDER.glob("*.sql"))


class FormatTests(KASCase):
    def setUp(self):
        super().setUp()
        self.assertTrue(FIXTURES)

    def schema(self, folder):
        with closing(StoreSettings(folder=folder).engine.connect()) as connection:
            migrate(connection)
            with connection.reading() as tx:
                rows = tx.all("SELECT name, coalesce(sql, '') FROM sqlite_master")
        return {name: sql.split() for name, sql in rows}

    def test_migration_ends_at_the_schema_of_a_new_store(self):
        for fixture in FIXTURES:
            formats.load(fixture, store := scratch(self) / "store")
            self.assertEqual(self.schema(store), self.schema(scratch(self)), fixture.name)

    def store_of(self, fixture):
        formats.load(fixture, folder := scratch(self) / "store")
        store = StoreSettings(folder=folder)
        if postgres.everywhere():
            old, store = store, StoreSettings(folder=folder, postgres=postgres.fresh_database())
            move(old, store, Meanwhile())
        return store

    def test_every_record_is_read(self):
        for fixture in FIXTURES:
            with closing(self.store_of(fixture).engine.connect()) as connection:
                migrate(connection)
                with connection.writing() as tx:
                    self.read_accounts(tx)
                    self.read_record(tx)

    def read_accounts(self, tx):
        alice = records.find(tx, Address(ALICE))
        self.assertEqual([each.address.text for each in records.every(tx)], [ALICE, BOB])
        self.assertTrue(retirement.belonged_to_another(tx, Address(CAROL), "1-999"))
        self.assertFalse(retirement.belonged_to_another(tx, Address(CAROL), TELEMATIK_ID))
        self.assertEqual(absence.load(tx, alice).message, "Zurück am Montag")
        self.assertFalse(absence.claim_reply(tx, alice, Address(DORA), NOW, 86400))
        self.assertEqual(lockout.load(tx, DORA).failures, 3)
        self.assertTrue(vouchers.redeem(tx, "voucher-1", NOW))
        self.assertEqual(intents.of(tx, alice.address), {TELEMATIK_ID: NOW})
        self.assertEqual([each.address for each in certificates.every(tx)], [ALICE])

    def read_record(self, tx):
        self.assertEqual(epa_records.find(tx, KVNR).notification_address, "owner@example.org")
        self.assertEqual(epa_records.cards(tx, KVNR), {"1234"})
        self.assertEqual(keys.find(tx, KVNR, KVNR, keys.day(NOW)).ciphertext, b"opaque")
        self.assertEqual([e.time for e in audit.of(tx, KVNR, audit.Component.AUTHN)], [NOW])
        self.assertEqual(registry.find(tx, KVNR, registry.digest(b"old"), NOW).name, "Phone")
        self.assertEqual(links.activation(tx, "activation", NOW).name, "Tablet")
        self.assertEqual(links.permit(tx, "permit", NOW).kvnr, KVNR)
        self.assertEqual([mail.subject for mail in outbox.due(tx, NOW, 9)], ["Neues Gerät"])

    async def succeed(self, config, *arguments):
        result = await deferToThread(kimfd, "--config", config, *arguments)
        self.assertEqual(result.returncode, 0, result.stdout + result.stderr)

    async def test_a_host_serves_the_restored_backup(self):
        for fixture in FIXTURES:
            await self.serve(fixture)

    def move_to_today(self, store):
        """The host needs today's clock for its certificates, and would expire the old data."""
        shift = int(self.clock.seconds()) - NOW
        with closing(store.engine.connect()) as connection:
            migrate(connection)
            with connection.writing() as tx:
                for table, column in [
                    ("mailbox", "expires_at"),
                    ("attachments", "expires_at"),
                    ("queued_mails", "arrived_at"),
                    ("queue", "due_at"),
                ]:
                    tx.execute(f"UPDATE {table} SET {column} = {column} + ?", shift)

    async def serve(self, fixture):
        old, peer = scratch(self), Peer(self)
        formats.load(fixture, old / "store")
        await self.succeed(write_config(old, store={"postgres": None}), "backup", old / "backup")
        kas = {"interface": "127.0.0.1", "port": 0, "verifier": "ca-file"}
        config = write_config(scratch(self), kas=kas, relay={"routes": {OTHER_DOMAIN: peer.route}})
        await self.succeed(config, "restore", old / "backup")
        await self.succeed(config, "verify")
        self.move_to_today(load(config).store)
        self.server = Provider(self, config)
        await eventually(lambda: peer.recipients == [DORA])
        [mail], [report] = await self.server.fetch(BOB), await self.server.fetch(ALICE)
        self.assertIn(b"Subject: KOM-LE-Nachricht", mail)
        self.assertIn(b"nobody@", report)
        answer = await self.get(f"/attachments/{self.version}/attachment/{LINK_ID}")
        self.assertEqual((answer.body, await self.used()), (ATTACHMENT, len(ATTACHMENT)))
        await self.succeed(config, "verify")


class PostgresFormatTests(postgres.OnPostgres, FormatTests):
    pass
