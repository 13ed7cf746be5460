"""The ePA's shared parts without a host, and requests that go straight to a handler."""

import email.message

import attrs
from twisted.internet import reactor

from kimfd.epa.settings import EPASettings
from kimfd.epa.system import System
from kimfd.pki.cafile import CaFileVerifier
from kimfd.services import Threads
from kimfd.settings import Server
from kimfd.store.database import Database
from kimfd.web.messages import Request
from tests.support import postgres
from tests.support.epa_client import AUDIENCE
from tests.support.hosts import HostCase, pki, scratch
from tests.support.web import Answer

ERIKA, MAX = "X110000001", "X110000002"

SETTINGS = EPASettings(
    environment="RU/TU",
    home_community_id="urn:oid:1.2.276.0.76.3.1.91",
    provider_name="Testkasse",
    internet_name=Server("epa.example.org"),
    ti_name=AUDIENCE,
)


def request(body, headers, method="POST"):
    """A chunked one, so that only reading shows its size."""
    blocks = iter([body])

    async def next_block():
        return next(blocks, b"")

    fields = [(name.lower(), value) for name, value in headers.items()]
    return Request(method, "/", "", fields, None, None, next_block)


async def call(handler, body, headers, method="POST"):
    response = await handler(request(body, headers, method))
    fields = email.message.Message()
    for name, value in response.fields:
        fields[name] = value
    return Answer(response.status, fields, response.body)


class SystemCase(HostCase):
    def setUp(self):
        super().setUp()
        self.folder = scratch(self)
        self.system = self.new_system()

    def new_system(self, **settings):
        """Each has its own connections to the same store."""
        database = Database(reactor, postgres.engine(self.folder))
        threads = Threads(reactor, "xml", 2)
        for service in (database, threads):
            service.startService()
            self.addCleanup(service.stopService)
        verifier = CaFileVerifier.load(pki().ca_bundle, self.clock)
        return System(attrs.evolve(SETTINGS, **settings), database, self.clock, threads, verifier)

    @property
    def now(self):
        return self.system.now()

    def write(self, work):
        return self.system.database.write(work)

    def query(self, sql):
        return self.system.database.read(lambda tx: tx.all(sql))

    def add_record(self, kvnr):
        sql = (
            "INSERT INTO epa_records (kvnr, state, notification_address, created_at)"
            " VALUES (?, 'REGISTERED', 'erika@example.org', ?)"
        )
        return self.write(lambda tx: tx.execute(sql, kvnr, self.now))
