"""A host starts only on the blob folder that belongs to its index."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from kimfd import config
from kimfd.services import StartError
from kimfd.store import pairing
from kimfd.store.errors import StoreError
from kimfd.store.schema import migrate
from tests.support import postgres
from tests.support.hosts import ALICE, BOB, HostCase, scratch, write_config
from tests.support.mails import kim_mail


class PairingTests(HostCase):
    def index(self):
        engine = config.load(write_config(scratch(self))).store.engine
        with closing(engine.connect()) as connection:
            migrate(connection)
        return engine

    def pair(self, engine, root):
        with closing(engine.connect()) as connection:
            return pairing.pair(connection, root)

    async def test_a_host_does_not_start_without_its_share(self):
        server = await self.provider()
        await server.send(kim_mail(ALICE, BOB), ALICE, BOB)
        await server.host.stopService()
        store = server.host.config.store
        share = store.blob_folder.rename(store.folder / "away")
        self.assertIn("share is mounted", str(self.assertRaises(StartError, server.start)))
        await server.host.stopService()
        self.assertFalse(store.blob_folder.exists())

        with closing(store.engine.connect()) as connection, connection.writing() as tx:
            pairing.forget(tx)
        next(share.glob("store-*")).rmdir()
        with self.assertRaisesRegex(StoreError, "lacks the files"):
            self.pair(store.engine, store.blob_folder)
        share.rename(store.blob_folder)
        server.start()
        self.assertEqual(len(await server.fetch(BOB)), 1)

    def test_the_folder_of_another_index_is_refused(self):
        one, other, root = self.index(), self.index(), scratch(self)
        self.pair(one, root)
        self.assertRaises(StoreError, self.pair, other, root)
        self.pair(other, scratch(self))
        self.assertRaises(StoreError, self.pair, other, root)

    def test_first_starts_in_parallel_agree(self):
        engine, root = self.index(), scratch(self)
        with ThreadPoolExecutor(4) as pool:
            self.assertEqual(len(set(pool.map(self.pair, [engine] * 4, [root] * 4))), 1)

    def test_a_crash_between_the_two_writes(self):
        def crash(_):
            raise StoreError("as if the power had gone")

        engine, roots = self.index(), (scratch(self), scratch(self))
        patch = self.patch(pairing, "forget", crash)
        for root in roots:
            self.assertRaises(StoreError, self.pair, engine, root)
            self.assertTrue(list(root.glob("store-*")))
        patch.restore()
        self.pair(engine, roots[0])
        self.assertRaises(StoreError, self.pair, engine, roots[1])


class PostgresPairingTests(postgres.OnPostgres, PairingTests):
    pass
