"""A host with something of everything in its store, and the commands that copy it."""

import sqlite3
from contextlib import closing

import tomlkit
from click.testing import CliRunner
from twisted.internet.threads import deferToThread

from kimfd.cli import main
from kimfd.config import load
from tests.support import postgres
from tests.support.clients import without_trace
from tests.support.hosts import (
    ALICE,
    BOB,
    DORA,
    OTHER_DOMAIN,
    PASSWORD,
    Provider,
    eventually,
    scratch,
)
from tests.support.kas import KASCase
from tests.support.mails import kim_mail
from tests.support.peers import Peer
from tests.support.web import basic

STATE = "verifiers/tsl/state.json"


class Meanwhile:
    """A progress that calls `action` once, when the index is read and the first block is done."""

    def __init__(self, action=None):
        self.action = action

    def expect(self, size):
        pass

    def rows(self, done, total):
        pass

    def advance(self, size):
        action, self.action = self.action, None
        if action:
            action()


def flip(path, offset=20):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def sql(store, statement):
    with closing(sqlite3.connect(store / "index.sqlite", isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def file_of(store, table):
    [(blob_id,)] = sql(store, f"SELECT min(blob_id) FROM {table}")
    return store / "blobs" / blob_id[-2:] / blob_id


class BackupCase(KASCase):
    """A store with a mail, a report, a queued mail, an attachment and a verifier's state."""

    async def fill(self):
        self.peer = Peer(self)
        route, self.backup = self.peer.route, scratch(self) / "backup"
        self.peer.replies["MAIL"] = "451 later"
        await self.start(relay={"routes": {OTHER_DOMAIN: route}})
        self.settings = self.server.host.config.store
        self.store = self.settings.folder
        self.mail = await self.send(BOB)
        await self.send("nobody@a.kim.telematik")
        await self.queue_a_mail()
        self.link = await self.upload(self.form(b"attachment " * 10))
        (self.store / STATE).parent.mkdir(parents=True)
        (self.store / STATE).write_text('{"anchor": "of a trust list"}')

    async def send(self, recipient, size=2000):
        mail = kim_mail(ALICE, recipient, size=size)
        self.assertStarts(await self.server.send(mail, ALICE, recipient), "250")
        return mail

    async def queue_a_mail(self):
        """Returns after its first try, so that the store is at rest."""

        async def tried():
            return not await self.server.query("SELECT 1 FROM queue WHERE attempts = 0")

        await self.send(DORA)
        await eventually(tried)

    def delete(self, link):
        return self.http("DELETE", link, None, basic(ALICE, PASSWORD))

    def other_config(self, **store):
        """Of a host that is like ours, and has no store yet."""
        file, document = scratch(self) / "kimfd.toml", tomlkit.parse(self.server.file.read_text())
        if postgres.everywhere():
            store.setdefault("postgres", postgres.fresh_database())
        document["store"] = {"folder": "store", **{k: v for k, v in store.items() if v}}
        file.write_text(tomlkit.dumps(document))
        return file

    def other_store(self):
        return load(self.other_config()).store

    async def file_of(self, table):
        [(blob_id,)] = await self.server.query(f"SELECT min(blob_id) FROM {table}")
        return self.store / "blobs" / blob_id[-2:] / blob_id

    def command(self, *arguments, config=None):
        """In this process, as a new one takes a second to start."""
        words = [*map(str, ["--config", config or self.server.file, *arguments])]
        return deferToThread(CliRunner().invoke, main, words, catch_exceptions=False)

    async def succeed(self, *arguments, config=None):
        result = await self.command(*arguments, config=config)
        self.assertEqual((result.exit_code, result.stderr), (0, ""), result.stdout)
        return result.stdout

    async def refuse(self, cause, *arguments, config=None):
        result = await self.command(*arguments, config=config)
        self.assertEqual(result.exit_code, 1, cause)
        self.assertIn(cause, result.stdout + result.stderr)

    async def switch_to_restored(self, **store):
        config = self.other_config(**store)
        await self.succeed("restore", self.backup, config=config)
        await self.succeed("verify", config=config)
        self.server = Provider(self, config)

    async def mails(self, user):
        return [without_trace(mail) for mail in await self.server.fetch(user)]
