"""The sandbox's directory on free loopback ports, with ways to make it fail, and its client."""

import functools

import attrs
from twisted.internet import reactor
from twisted.internet.defer import Deferred

from kimfd.accounts.address import Address
from kimfd.net.dialer import Dialer
from kimfd.pki.cafile import CaFileVerifier
from kimfd.pki.identity import Identity
from kimfd.sandbox import identities
from kimfd.sandbox.directory.maintenance import Reply
from kimfd.sandbox.directory.service import DirectoryService, directory_identities
from kimfd.settings import read
from kimfd.ti.directory.client import Directory
from kimfd.ti.directory.settings import DirectorySettings
from tests.support import hosts, names
from tests.support.hosts import DOMAIN, HostCase, pki, scratch

PRACTICE, CLINIC = "1-20001", "5-20002"
ALICE, BOB, DORA = map(Address, (hosts.ALICE, hosts.BOB, hosts.DORA))

SILENCE = None
"""A status: the call is never answered."""


@functools.cache
def usual_identities():
    return directory_identities(pki())


@attrs.define
class _Fault:
    method: str
    telematik_id: str | None
    after: bool
    status: int | None
    body: object
    times: float

    def hits(self, call):
        right_entry = self.telematik_id is None or self.telematik_id in call.path
        return self.times > 0 and self.method == call.method and right_entry


class _Service(DirectoryService):
    def __init__(self, owner, *arguments):
        DirectoryService.__init__(self, *arguments)
        self._owner = owner

    async def answer(self, call):
        self._owner.calls.append(call)
        fault = next((fault for fault in self._owner.faults if fault.hits(call)), None)
        if fault is None:
            return await DirectoryService.answer(self, call)
        fault.times -= 1
        if fault.after:
            await DirectoryService.answer(self, call)
        if fault.status is SILENCE:
            await Deferred()
        return Reply(fault.status, fault.body)


class RunningDirectory:
    """`calls` has every REST call that has arrived."""

    def __init__(self, case, served):
        self.calls = []
        self.faults = []
        self.folder = scratch(case)
        self.ports = {"ldaps": 0, "rest": 0}
        self._served = served
        self.up()
        case.addCleanup(self.down)

    @property
    def entries(self):
        return self._service.entries

    @property
    def settings(self):
        """A [directory] section."""
        return {
            "fad": "a",
            "verifier": "ca-file",
            "ldap": f"127.0.0.1:{self.ports['ldaps']}",
            "rest": f"127.0.0.1:{self.ports['rest']}",
        }

    @property
    def writes(self):
        """The methods of the calls that were meant to change something."""
        return [call.method for call in self.calls if call.method != "GET"]

    def fail(self, method, telematik_id=None, after=False, status=503, body=None, times=None):
        """Answer such calls with `status`; with `after`, once they have taken effect."""
        self.faults.append(_Fault(method, telematik_id, after, status, body, times or float("inf")))

    def replay(self, call):
        """Let a call take effect that has been answered long ago."""
        return DirectoryService.answer(self._service, call)

    def mend(self):
        self.faults.clear()

    def up(self):
        """On the same ports, with the same entries."""
        ports = self.ports["ldaps"], self.ports["rest"]
        self._service = _Service(self, self.folder, self._served, pki().ca_bundle, *ports, reactor)
        self._service.startService()
        self.ports = self._service.ports

    async def down(self):
        if self._service.running:
            await self._service.stopService()


def directory(case, served=None):
    """`served` takes the place of its own identities."""
    return RunningDirectory(case, served or usual_identities())


def client(case, settings, *, name_server=None, test_domains=False, ours=None):
    """A running `Directory` on the case's clock. Only `name_server` is ever asked for a name."""
    resolver = names.resolver(case, *([name_server.port] if name_server else []))
    if ours is None:
        ours = [identities.client(pki(), DOMAIN, key) for key in identities.KEY_TYPES]
    service = Directory(
        read(DirectorySettings, settings, scratch(case)),
        dialer=Dialer(reactor, case.clock, list(map(Identity.load, ours)), resolver.addresses),
        resolver=resolver,
        verifier=CaFileVerifier.load(pki().ca_bundle, case.clock),
        reactor=reactor,
        clock=case.clock,
        test_domains=test_domains,
    )
    service.startService()
    case.addCleanup(lambda: service.running and service.stopService())
    return service


class DirectoryCase(HostCase):
    def setUp(self):
        super().setUp()
        self.vzd = directory(self)
        self.vzd.entries.ensure(PRACTICE, name="Praxis")
        self.vzd.entries.ensure(CLINIC, name="Klinik", fad="b", addresses={DORA.text: "1.0"})
        self.client = client(self, self.vzd.settings)

    async def refusal(self, kind, call):
        with self.assertRaises(kind) as caught:
            await call
        self.assertIs(type(caught.exception), kind)
        return str(caught.exception)
