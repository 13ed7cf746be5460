"""A host with login, authorization and a gateway, and the folder that its notifications reach."""

from twisted.internet import reactor

from kimfd.epa.authz import records
from kimfd.pki.identity import Identity
from kimfd.pki.oids import Role
from kimfd.sandbox import identities
from kimfd.sandbox.mailsink import MailSink
from kimfd.sandbox.standins import describe_call, stand_in
from tests.support.clients import tls_context
from tests.support.hosts import HostCase, pki, scratch
from tests.support.web import request

HOME_COMMUNITY_ID = "urn:oid:1.2.276.0.76.3.1.91"
INTERNET_NAME = "epa.example.org"
TI_NAME = "aktensystem.epa.telematik"


def signer(role):
    return identities.describe(identities.signer(pki(), role))


def gateway_identity():
    return identities.client(pki(), TI_NAME, "rsa")


class EPACase(HostCase):
    async def start(self, **sections):
        """`sections` add to the keys of a working configuration; None drops a section."""
        self.outbox = scratch(self)
        served = identities.server(pki(), TI_NAME, "rsa")
        self.documents = self.stand_in("docv", self.behind)
        self.sgd = self.stand_in("sgd", self.behind)
        self.backends = {
            "docv": f"https://127.0.0.1:{self.documents.port}/docv/",
            **{key: f"https://127.0.0.1:{self.sgd.port}/{key}" for key in ("sgd1", "sgd2")},
        }
        sink = self.running(MailSink(reactor, 0, [Identity.load(served)], self.outbox))
        listener = {"interface": "127.0.0.1", "port": 0, "verifier": "ca-file"}
        config = {
            "epa": {
                "environment": "RU/TU",
                "home_community_id": HOME_COMMUNITY_ID,
                "provider_name": "Testkasse",
                "internet_name": INTERNET_NAME,
                "ti_name": TI_NAME,
                "verifier": "ca-file",
            },
            "authn": {"signer": signer(Role.EPA_AUTHN)},
            "authz": {**listener, "signer": signer(Role.EPA_AUTHZ)},
            "notifications": {
                "relay": f"127.0.0.1:{sink.port}",
                "tls": "implicit",
                "ca": str(pki().ca_bundle),
                "sender": "epa@example.org",
            },
            "behind_gateway": listener,
            "gateway": {
                **listener,
                "certificates": [identities.describe(served)],
                "backends": self.backends,
            },
            "tls": {
                "server": [identities.describe(served)],
                "client": [identities.describe(gateway_identity())],
            },
        }
        for name, keys in sections.items():
            config[name] = None if keys is None else {**config.get(name, {}), **keys}
        self.server = await self.provider(relay=None, smtp=None, pop3=None, **config)
        await self.jobs_done()

    def stand_in(self, kind, handler=None):
        return self.running(stand_in(kind, pki(), 0, reactor, handler))

    def running(self, service):
        service.startService()
        self.addCleanup(lambda: service.running and service.stopService())
        return service

    async def behind(self, request):
        """How the stand-ins answer."""
        return await describe_call(request)

    async def jobs_done(self):
        for job in self.server.host.epa.jobs:
            await job.idle()

    def http(self, listener, method, path, body=None, headers=None):
        context = tls_context(pki().ca_bundle, gateway_identity())
        return request(self.server.port(listener), context, method, path, body, headers)

    def post(self, listener, path, body, headers):
        return self.http(listener, "POST", path, body, headers)

    def add_record(self, kvnr, address="erika@example.org"):
        now = int(self.clock.seconds())
        return self.server.write(lambda tx: records.create(tx, kvnr, address, now))
