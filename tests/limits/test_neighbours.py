"""A capped host whose neighbours answer with far more than it takes."""

import functools
import zlib

from twisted.internet.defer import succeed
from twisted.protocols.basic import FileSender
from twisted.web.server import NOT_DONE_YET

from kimfd.pki.tsl import download
from kimfd.web.messages import Response, Streamed
from tests.limits.capped import MB, Cap
from tests.limits.floods import SLACK, repeated
from tests.support.clients import tls_context
from tests.support.epa import EPACase
from tests.support.gateway import App
from tests.support.hosts import (
    ALICE,
    DORA,
    HostCase,
    client_module,
    eventually,
    pki,
)
from tests.support.mails import kim_mail
from tests.support.manager import ManagerCase
from tests.support.peers import Peer
from tests.support.processes import HostProcess, free_port, listener
from tests.support.trust import TrustWorld, certificate_of


async def capped_host(case, **sections):
    host = await HostProcess.of(case, users=(ALICE,), **sections)
    Cap(host.process.pid).watch(case)
    case.addCleanup(lambda: case.assertNotIn("Traceback", host.output()))
    return host


class Source:
    """A gigabyte that counts what is taken of it."""

    def __init__(self):
        self.taken = 0
        self._blocks = repeated(b" ")

    def read(self, _size=None):
        block = next(self._blocks, b"")
        self.taken += len(block)
        return block

    def answer(self, request):
        """For twisted.web."""
        FileSender().beginFileTransfer(self, request).addErrback(lambda _: None)
        return NOT_DONE_YET

    async def __aiter__(self):
        while block := self.read():
            yield block


@functools.cache
def gzip_bomb():
    """Two gigabytes in two megabytes. After a full flush, each piece packs to the same bytes."""
    packer = zlib.compressobj(wbits=zlib.MAX_WBITS | 16)
    first, later = (packer.compress(bytes(MB)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    return first + later * 2047


class TrustTests(HostCase):
    async def test_trust_list_and_ocsp_answer(self):
        def inflating(request):
            request.setHeader("content-encoding", "gzip")
            return gzip_bomb()

        def endless(request):
            sources.append(Source())
            return sources[-1].answer(request)

        world, sources = TrustWorld(self), []
        world.know(certificate_of(client_module()))
        world.publish()
        held = {"/tsl/TSL.sha2": world.hold}  # until the cap is on
        world.overrides = held | {"/tsl/TSL.xml": inflating, "/tsl-backup/TSL.xml": endless}
        smtp = listener(verifier="tsl")
        host = await capped_host(self, verifiers={"tsl": world.settings()}, smtp=smtp)
        await eventually(lambda: world.held)
        world.release()
        await host.said("not updated: 1006")
        self.assertIn("larger than 8388608 bytes", host.output())
        await host.said("/tsl-backup/TSL.xml: the answer is larger than 8388608 bytes")

        world.overrides = {"/ocsp": endless}
        await self.assertAlert(host.connect("smtp"), "ALERT")
        await host.said("TLS refused: 1029")
        self.assertLess(max(source.taken for source in sources), SLACK)
        self.assertGreater(len(sources), download.TRIES)
        world.overrides = {}
        await host.smtp(ALICE)


class RelayTests(HostCase):
    async def test_a_peers_reply(self):
        peers = {"b": Peer(self), "c": Peer(self)}
        peers["b"].replies = {"MAIL": "250 " + "x" * (50 * MB)}
        peers["c"].replies = {"MAIL": "250-x\r\n" * (7 * MB) + "250 x"}
        routes = {f"{name}.kim.telematik": peer.route for name, peer in peers.items()}
        host = await capped_host(self, relay={"routes": routes})
        recipients = [f"x@{domain}" for domain in routes]
        self.assertStarts(await host.send(kim_mail(ALICE, DORA), ALICE, *recipients), "250")
        waiting = "SELECT count(*) FROM queue WHERE attempts > 0 AND claimed_at IS NULL"

        async def both_wait():
            return await host.query(waiting) == [(2,)]

        await eventually(both_wait, 60)
        self.assertEqual([peer.mails for peer in peers.values()], [[], []])
        self.assertNotIn("DATA", peers["b"].commands + peers["c"].commands)


class BackEndTests(EPACase):
    async def provider(self, gateway, **sections):
        return await capped_host(self, gateway={**gateway, "port": free_port()}, **sections)

    async def jobs_done(self):
        pass

    async def behind(self, request):
        if await request.read(100) != b"flood":
            return Response(200)
        return Response(500, [], Streamed(None, self.source, lambda: succeed(None)))

    async def test_an_error_without_end(self):
        self.source = Source()
        await self.start()
        for body, status in (b"flood", 502), (b"", 200):
            app = await App.connect(self, self.server.port("gateway"), tls_context(pki().ca_bundle))
            self.assertEqual((await app.post("/SGD1", body)).status, status)
        self.assertIn("answer is too large", self.server.output())
        self.assertLess(self.source.taken, 32 * MB + SLACK)


class DirectoryTests(ManagerCase):
    async def provider(self, account_manager, **sections):
        manager = {**account_manager, "port": free_port()}
        host = await capped_host(self, account_manager=manager, **sections)
        await host.said("account_manager listens")
        return host

    async def test_answers(self):
        await self.start()
        self.directory.fail("GET", status=200, body=b"{}".ljust(120 * MB), times=1)
        await self.refused(self.register(), 502)
        self.assertIn("larger than 4194304 bytes", self.server.output())
        await self.done(self.register("other@a.kim.telematik"))
