"""A real host on free loopback ports, inside the test's process and on the test's clock."""

import atexit
import functools
import shutil
import ssl
import tempfile
import time
from pathlib import Path

import tomlkit
from twisted.internet import reactor, task
from twisted.logger import formatEvent, globalLogPublisher
from twisted.trial.unittest import TestCase

from kimfd.accounts import passwords, records
from kimfd.accounts.address import Address
from kimfd.host import Host
from kimfd.sandbox import identities
from kimfd.sandbox.pki import SandboxPKI
from tests.support import postgres
from tests.support.clients import POP3Client, SMTPClient, tls_context

DOMAIN = "a.kim.telematik"
OTHER_DOMAIN = "b.kim.telematik"
ALICE, BOB, CAROL = (f"{name}@{DOMAIN}" for name in ("alice", "bob", "carol"))
DORA, EMIL = (f"{name}@{OTHER_DOMAIN}" for name in ("dora", "emil"))
PASSWORD = "Sprechstunde 8-12"


@functools.cache
def pki():
    """One set of keys for the whole run."""
    folder = tempfile.mkdtemp(prefix="kimfd-pki-")
    atexit.register(shutil.rmtree, folder)
    return SandboxPKI(Path(folder))


@functools.cache
def client_module(kind="rsa"):
    return identities.client_modules(pki())[kind]


def provider_identity(domain=OTHER_DOMAIN):
    return identities.client(pki(), domain, "rsa")


password_hash = functools.cache(passwords.make_hash)


def scratch(case):
    folder = Path(tempfile.mkdtemp(prefix="kimfd-test-"))
    case.addCleanup(shutil.rmtree, folder)
    return folder


def write_config(folder, domain=DOMAIN, **sections):
    """`sections` add to the keys of a working configuration; None drops a section."""

    def both(issue):
        return [identities.describe(issue(pki(), domain, key)) for key in identities.KEY_TYPES]

    listener = {"interface": "127.0.0.1", "port": 0, "verifier": "ca-file"}
    config = {
        "host": {"name": f"mail.{domain}", "domains": [domain]},
        "store": {"folder": "store"},
        "tls": {"server": both(identities.server), "client": both(identities.client)},
        "verifiers": {"ca-file": {"file": str(pki().ca_bundle)}},
        "smtp": listener,
        "pop3": listener,
        "relay": {"verifier": "ca-file"},
    }
    for name, keys in sections.items():
        config[name] = None if keys is None else {**config.get(name, {}), **keys}
    if store := config["store"]:
        if postgres.everywhere() and "postgres" not in store:
            store["postgres"] = postgres.database_of(folder)
        config["store"] = {key: value for key, value in store.items() if value is not None}
    file = folder / "kimfd.toml"
    file.write_text(tomlkit.dumps({k: v for k, v in config.items() if v is not None}))
    return file


async def eventually(condition, timeout=20):
    """Wait for what happens in other threads or processes, and return it."""
    deadline = time.monotonic() + timeout
    while True:
        result = condition()
        result = await result if hasattr(result, "__await__") else result
        if result:
            return result
        assert time.monotonic() < deadline, "waited in vain"
        await task.deferLater(reactor, 0.01)


class Provider:
    """A running host, and the ways that a test talks to it."""

    def __init__(self, case, file):
        self.file = file
        self._case = case
        self.start()
        case.addCleanup(lambda: self.host.running and self.host.stopService())

    def start(self):
        self.host = Host(self.file, reactor, self._case.clock)
        self.host.privilegedStartService()
        self.host.startService()

    async def restart(self):
        await self.host.stopService()
        self.start()

    def port(self, name):
        return self.host.listeners[name].port

    def write(self, work):
        return self.host.store.database.write(work)

    def query(self, sql, *values):
        return self.host.store.database.read(lambda tx: tx.all(sql, *values))

    def files(self):
        paths = self.host.config.store.blob_folder.rglob("*")
        return [path for path in paths if path.is_file() and path.parent.name != "locks"]

    async def add(self, address, password=PASSWORD):
        hashed, now = password_hash(password), int(self._case.clock.seconds())
        await self.write(lambda tx: records.add(tx, Address(address), hashed, None, now))

    async def deregister(self, address):
        now = int(self._case.clock.seconds())
        sql = "UPDATE accounts SET deregistered_at = ? WHERE address_key = ?"
        await self.write(lambda tx: tx.execute(sql, now, address))

    async def connect(self, name, identity=None, context=None, **options):
        """A client that has not read the greeting."""
        context = context or tls_context(pki().ca_bundle, identity or client_module())
        kind = SMTPClient if name == "smtp" else POP3Client
        client = await kind.connect(self.port(name), context, **options)
        self._case.addCleanup(client.close)
        return client

    async def smtp(self, user=None):
        return await self._greeted("smtp", "220 ", user)

    async def pop3(self, user=None):
        return await self._greeted("pop3", "+OK ", user)

    async def peer(self):
        """Another Fachdienst, after EHLO."""
        client = await self._greeted("smtp", "220 ", None, provider_identity())
        await client.expect(f"EHLO mail.{OTHER_DOMAIN}", "250")
        return client

    async def send(self, mail, sender, *recipients, **parameters):
        client = await self.smtp(sender)
        reply = await client.send(mail, sender, *recipients, **parameters)
        client.close()
        return reply

    async def fetch(self, user):
        """Empty a mailbox."""
        return await (await self.pop3(user)).take_all()

    async def _greeted(self, name, greeting, user, identity=None):
        client = await self.connect(name, identity)
        assert (await client.reply()).startswith(greeting)
        if user is not None:
            await client.log_in(user, PASSWORD)
        return client


class HostCase(TestCase):
    timeout = 120

    def setUp(self):
        self.clock = task.Clock()
        self.clock.advance(int(time.time()))
        self.log = []

        def observe(event):
            self.log.append(formatEvent(event))

        globalLogPublisher.addObserver(observe)
        self.addCleanup(globalLogPublisher.removeObserver, observe)

    async def provider(self, domain=DOMAIN, **sections):
        provider = Provider(self, write_config(scratch(self), domain, **sections))
        for address in (ALICE, BOB, CAROL, DORA, EMIL):
            if address.endswith(f"@{domain}"):
                await provider.add(address)
        return provider

    async def assertAlert(self, connecting, alert):
        """`connect` returns only after a finished handshake."""
        with self.assertRaises(ssl.SSLError) as caught:
            await connecting
        self.assertIn(alert, caught.exception.reason)

    def assertStarts(self, text, start):
        self.assertEqual(text[: len(start)], start, text)

    def logged(self, fragment):
        return [line for line in self.log if fragment in line]
