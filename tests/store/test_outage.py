"""While the database is away clients get temporary errors, and nothing is lost."""

import sqlite3
import threading
import time

import attrs
from twisted.internet import reactor
from twisted.internet.defer import CancelledError, Deferred, DeferredList

from kimfd.store import blobs
from kimfd.store import postgres as engine
from kimfd.store.errors import StoreError
from kimfd.store.service import StoreSettings
from tests.support import postgres
from tests.support.clients import without_trace
from tests.support.hosts import ALICE, BOB, PASSWORD, HostCase
from tests.support.kas import KASCase
from tests.support.mails import kim_mail
from tests.support.proxy import Proxy


def proxied(case):
    """A proxy, and the store section of a new database behind it."""
    proxy = Proxy(case, postgres.server().port)
    return proxy, {"postgres": f"{postgres.fresh_database()} port={proxy.port} connect_timeout=2"}


async def sweep(provider):
    job = provider.host.store.leftovers.job
    job.wake()
    await job.idle()


class OutageTests(KASCase):
    def tearDown(self):
        self.flushLoggedErrors(StoreError)
        self.assertEqual(self.logged(postgres.PASSWORD), [])

    async def test_postgres_crashes_and_comes_back(self):
        database = postgres.Server()
        self.addCleanup(database.stop)
        database.start()
        store = {"postgres": database.conninfo("postgres")}
        await self.start(store=store)
        mails = [kim_mail(ALICE, BOB) for _ in range(3)]
        smtp, pop3 = await self.server.smtp(ALICE), await self.server.pop3()
        link = await self.upload()
        self.assertStarts(await smtp.send(mails[0], ALICE, BOB), "250")

        database.stop()
        began = time.monotonic()
        self.assertStarts(await smtp.send(kim_mail(ALICE, BOB), ALICE, BOB), "451")
        await pop3.expect(f"USER {BOB}", "+OK")
        await pop3.expect(f"PASS {PASSWORD}", "-ERR [SYS/TEMP]")
        for answer in (await self.post(self.form()), await self.get(link)):
            self.assertIn(answer.status, (500, 503))
        self.assertLess(time.monotonic() - began, 5)

        database.start()
        self.assertStarts(await smtp.send(mails[1], ALICE, BOB), "250")
        database.stop()  # and a restart that falls between two requests costs none
        database.start()
        self.assertStarts(await smtp.send(mails[2], ALICE, BOB), "250")
        self.assertEqual((await self.get(link)).body, b"content")
        self.assertEqual([without_trace(mail) for mail in await self.server.fetch(BOB)], mails)

        await self.server.host.stopService()
        database.stop()
        database.start(fsync="off")
        refusal = self.assertRaises(StoreError, StoreSettings(**store).engine.connect)
        self.assertIn("fsync", str(refusal))

    async def test_a_frozen_server_is_not_waited_for_by_each_request(self):
        self.patch(engine, "SERVING", attrs.evolve(engine.SERVING, answer=1.5))
        proxy, store = proxied(self)
        await self.start(store=store)
        smtp = await self.server.smtp(ALICE)
        proxy.freeze()
        began = time.monotonic()
        self.assertStarts(await smtp.send(kim_mail(ALICE, BOB), ALICE, BOB), "451")
        reads = [self.server.query("SELECT 1") for _ in range(100)]
        for worked, failure in await DeferredList(reads, consumeErrors=True):
            self.assertFalse(worked)
            failure.trap(StoreError)
        self.assertLess(time.monotonic() - began, 15)
        proxy.thaw()
        await self.server.write(lambda tx: None)
        self.assertStarts(await smtp.send(kim_mail(ALICE, BOB), ALICE, BOB), "250")
        self.assertEqual(len(await self.server.fetch(BOB)), 1)


class _FailsOnce:
    """An sqlite3 connection whose next commit of a mail reports an I/O error."""

    def __init__(self, connection, lands):
        self._connection, self._lands, self._state = connection, lands, "waiting"

    def __getattr__(self, name):
        return getattr(self._connection, name)

    def execute(self, sql, *values):
        if sql.startswith("INSERT INTO mailbox") and self._state == "waiting":
            self._state = "armed"
        return self._connection.execute(sql, *values)

    def commit(self):
        if self._state != "armed" or self._lands:
            self._connection.commit()
        if self._state == "armed":
            self._state = "spent"
            raise sqlite3.OperationalError("disk I/O error")


class DoubtTests(postgres.OnSQLite, HostCase):
    async def assertSettled(self, provider, landed):
        mail = kim_mail(ALICE, BOB)
        self.assertStarts(await provider.send(mail, ALICE, BOB), "451")
        self.flushLoggedErrors(StoreError)
        await sweep(provider)
        self.assertEqual(len(provider.files()), landed)
        self.assertEqual([without_trace(m) for m in await provider.fetch(BOB)], [mail] * landed)

    async def test_the_connection_is_lost_during_the_commit(self):
        for delivered in (True, False):
            proxy, store = proxied(self)
            provider = await self.provider(store=store)
            proxy.cut(b"COMMIT\0", after=b"INSERT INTO mailbox", delivered=delivered)
            await self.assertSettled(provider, delivered)

    async def test_sqlite_reports_an_io_error_at_the_commit(self):
        for lands in (True, False):
            provider = await self.provider()
            writer = await provider.write(lambda tx: tx)
            writer._connection = _FailsOnce(writer._connection, lands)
            await self.assertSettled(provider, lands)

    async def test_a_cancelled_commit_keeps_its_file(self):
        provider = await self.provider()
        working, cancelled = Deferred(), threading.Event()

        def hold(tx, blob):
            reactor.callFromThread(working.callback, None)
            cancelled.wait(10)
            blobs.hold(tx, blob.id)

        async def upload():
            async with provider.host.store.upload() as file:
                await file.commit(hold)

        uploading = Deferred.fromCoroutine(upload())
        await working
        uploading.cancel()
        await self.assertFailure(uploading, CancelledError)
        cancelled.set()
        await sweep(provider)
        rows = await provider.query("SELECT id FROM blobs")
        self.assertEqual([(file.name,) for file in provider.files()], rows)
        self.assertEqual(len(rows), 1)
