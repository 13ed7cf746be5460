"""The `tsl` verifier behind a real port, with its download point and responder on loopback."""

import gzip
import tracemalloc

from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults

from kimfd.config import ConfigError
from kimfd.host import Host
from kimfd.pki.issuer import KeyType
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CM_TLS_CS
from kimfd.pki.tsl.reader import MAX_SIZE
from tests.support.clients import tls_context
from tests.support.hosts import HostCase, client_module, eventually, pki, scratch, write_config
from tests.support.trust import DAY, TrustWorld, certificate_of

HASH, PRIMARY, BACKUP, OCSP = "/tsl/TSL.sha2", "/tsl/TSL.xml", "/tsl-backup/TSL.xml", "/ocsp"
BACKUP_HASH = "/tsl-backup/TSL.sha2"


class TrustCase(HostCase):
    async def start(self, **settings):
        self.world = TrustWorld(self)
        self.certificate = certificate_of(client_module())
        self.world.know(self.certificate, certificate_of(client_module("ecc")))
        self.server = await self.provider(
            verifiers={"tsl": self.world.settings(**settings)}, smtp={"verifier": "tsl"}
        )
        await self.advance(0)

    @property
    def verifier(self):
        return self.server.host.verifiers["tsl"]

    @property
    def sequence(self):
        return self.verifier.keeper.state.trust_list.sequence

    async def advance(self, seconds):
        """The requests that the host makes in that time."""
        del self.world.requests[:], self.log[:]
        self.clock.advance(seconds)
        await self.verifier.updates.idle()
        return self.world.requests

    async def restart(self):
        await self.server.restart()
        await self.advance(0)

    async def assertAdmitted(self):
        (await self.server.smtp()).close()

    async def assertRefused(self, alert, code):
        del self.log[:]
        await self.assertAlert(self.server.connect("smtp"), alert)
        self.assertTrue(self.logged(f"TLS refused: {code}"), self.log)


class UpdateTests(TrustCase):
    async def test_an_update_a_change_of_anchor_and_an_expiry(self):
        await self.start()
        world = self.world
        self.assertEqual(await self.advance(DAY), [HASH])

        world.publish(new_anchor=(world.next_anchor.certificate, world.now(5 * DAY)))
        self.assertEqual(await self.advance(DAY - 1), [])
        self.assertEqual(await self.advance(1), [HASH, PRIMARY, OCSP])
        self.assertEqual(self.sequence, 10002)

        world.publish(world.next_anchor)  # too early
        await self.advance(DAY)
        self.assertTrue(self.logged("not updated: 1024"))
        world.publish()  # the old anchor still counts, and need not repeat the announcement
        await self.advance(DAY)
        self.assertEqual(self.sequence, 10004)

        await self.restart()
        self.assertEqual(self.sequence, 10004)
        world.publish()  # too late
        await self.advance(3 * DAY)
        self.assertTrue(self.logged("not updated: 1024"))
        world.publish(world.next_anchor)
        await self.advance(300)
        self.assertEqual(self.sequence, 10006)

        await self.restart()
        await self.advance(30 * DAY - 301)
        await self.assertAdmitted()
        await self.advance(302)
        self.assertTrue(self.logged("Every certificate is refused: 1009"))
        await self.assertRefused("CERTIFICATE_UNKNOWN", "1009 VALIDITY_WARNING_2")
        world.publish(world.next_anchor)
        await self.advance(300)
        await self.assertAdmitted()

    async def test_an_overdue_list_serves_for_the_grace_period(self):
        await self.start(grace_period="2d")
        await self.advance(31 * DAY)
        self.assertTrue(self.logged("overdue: 1008"))
        await self.assertAdmitted()
        await self.advance(DAY + 1)
        await self.assertRefused("CERTIFICATE_UNKNOWN", "1009")

    async def test_a_new_list_applies_to_resumed_sessions_and_remembered_verdicts(self):
        await self.start(update_interval="1m")
        context = tls_context(pki().ca_bundle, client_module())
        session = (await self.server.connect("smtp", context=context)).socket.session
        resumed = await self.server.connect("smtp", context=context, session=session)
        self.assertTrue(resumed.socket.session_reused)
        self.world.publish(authorities=[])
        await self.advance(60)
        again = self.server.connect("smtp", context=context, session=session)
        await self.assertAlert(again, "UNKNOWN_CA")

    async def test_four_tries_at_each_address(self):
        await self.start()
        self.world.publish()
        self.world.overrides = {HASH: 404, PRIMARY: 500, BACKUP: 302}
        self.assertEqual(
            await self.advance(DAY), [HASH, *[PRIMARY] * 4, BACKUP_HASH, *[BACKUP] * 4]
        )
        self.assertTrue(self.logged("1006 TSL_DOWNLOAD_ERROR"))
        del self.world.overrides[BACKUP]
        await self.advance(300)
        self.assertEqual(self.sequence, 10002)

    async def test_the_backup_stands_in_for_a_primary_that_is_wrong_or_stale(self):
        await self.start()
        world = self.world
        world.publish()
        world.overrides = {PRIMARY: b"<html>Wartung</html>"}
        await self.advance(DAY)
        self.assertEqual(self.sequence, 10002)
        world.overrides = {HASH: self.verifier.keeper.state.source_hash.encode()}
        await self.advance(20 * DAY)
        world.publish()
        await self.advance(4 * DAY)
        self.assertEqual(self.sequence, 10003)

    async def test_an_announced_anchor_can_be_withdrawn(self):
        await self.start()
        world = self.world
        for anchor in (world.next_anchor, world.anchor):
            world.publish(new_anchor=(anchor.certificate, world.now(5 * DAY)))
            await self.advance(DAY)
        world.publish(world.next_anchor)
        await self.advance(9 * DAY)
        self.assertEqual(self.sequence, 10003)
        world.publish()
        await self.advance(300)
        self.assertEqual(self.sequence, 10005)

    async def test_the_operator_can_switch_to_the_announced_anchor_early(self):
        await self.start()
        world = self.world
        world.publish(new_anchor=(world.next_anchor.certificate, world.now(20 * DAY)))
        await self.advance(DAY)
        world.publish(world.next_anchor)
        world.install(world.next_anchor)
        world.publish()
        await self.restart()
        self.assertEqual(self.sequence, 10003)

    async def test_an_expired_first_list_does_not_replace_the_saved_one(self):
        await self.start()
        self.world.publish(next_update=self.world.now(-1))
        self.world.install()
        await self.server.restart()
        self.assertTrue(self.logged("first_list is passed over for the saved list: 1009"))
        await self.assertAdmitted()

    async def test_configured_addresses_come_before_those_in_the_list(self):
        other = TrustWorld(self)
        await self.start(download_urls=[f"{other.url}/elsewhere.xml"])
        del other.requests[:]
        await self.advance(300)
        self.assertEqual(other.requests, ["/elsewhere.sha2", "/elsewhere.xml"])
        self.assertTrue(self.logged("not updated: 1024"))

    async def test_a_bad_list_never_replaces_a_good_one(self):
        await self.start()
        world, good = self.world, self.verifier.keeper.state

        def published(**changes):
            world.publish(**changes)
            return world.list

        bomb = gzip.compress(bytes(200 * 2**20), 1)

        def inflating(request):
            request.setHeader("content-encoding", "gzip")
            return bomb

        def inflating_twice(request):
            request.setHeader("content-encoding", "gzip,gzip")
            return gzip.compress(bomb)

        def endless_header(request):
            for number in range(MAX_SIZE // 8000 + 100):
                request.setHeader(f"x-{number}", filler)
            return world.list

        filler = b"x" * 8000

        entities = b'<!DOCTYPE a [<!ENTITY e "eeeeeeee"><!ENTITY f "&e;&e;&e;">]><a>&f;</a>'
        for answer, code in [
            (published()[:-200], "1011"),
            (entities, "1011"),
            (b"<a/>", "1012"),
            (b"<a>" + b"<b/>" * 4001 + b"</a>", "1011"),
            (published().replace(b"Sandweg", b"Holzweg"), "1013"),
            (published(sequence=9999), "1007"),
            (published(next_update=world.now(-1)), "1009"),
            (b" " * (MAX_SIZE + 1), "1006"),
            (inflating, "1006"),
            (inflating_twice, "1006"),
            (endless_header, "1006"),
        ]:
            world.overrides = {PRIMARY: answer, BACKUP: answer}
            tracemalloc.start()
            await self.advance(DAY)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            self.assertTrue(self.logged(f"not updated: {code}"), self.log)
            self.assertLess(peak, 6 * MAX_SIZE)
            self.assertIs(self.verifier.keeper.state, good)
        await self.assertAdmitted()

    async def test_the_signer_must_be_known_to_be_good(self):
        await self.start()
        self.world.publish()
        self.world.overrides = {OCSP: 503}
        await self.advance(DAY)
        self.assertTrue(self.logged("1032 OCSP_NOT_AVAILABLE: the list's signer"))
        self.world.overrides = {}
        self.world.know(self.world.anchor.signer.certificate, revoked=True)
        await self.advance(300)
        self.assertTrue(self.logged("1047 CERT_REVOKED: the list's signer"))
        self.assertEqual(self.sequence, 10001)

    async def test_a_stalled_download_ends_by_time_and_does_not_delay_a_stop(self):
        await self.start()

        def stall(request):
            request.setHeader("content-length", "1000")
            request.write(b"<")
            return self.world.hold(request)

        self.world.publish()
        self.world.overrides = {PRIMARY: stall}
        self.clock.advance(DAY)
        await eventually(lambda: self.world.held)
        self.clock.advance(60)
        await eventually(lambda: len(self.world.held) == 2 and not self.world.held[0].channel)
        await self.server.host.stopService()

    async def test_the_operator_can_install_a_newer_list_or_another_anchor(self):
        await self.start()
        self.world.overrides = {HASH: 404, PRIMARY: 404, BACKUP: 404}
        self.world.publish()
        self.world.install()
        await self.restart()
        self.assertEqual(self.sequence, 10002)
        self.world.publish(self.world.next_anchor, sequence=5)
        self.world.install(self.world.next_anchor)
        await self.restart()
        self.assertEqual(self.sequence, 5)
        await self.assertAdmitted()

    async def test_no_start_without_a_good_first_list(self):
        world = TrustWorld(self)
        world.install(world.next_anchor)
        for settings, cause in [
            (world.settings(), "verifiers.tsl.first_list: 1024"),
            (world.settings(first_list="/no"), "verifiers.tsl.first_list: 1001 .* cannot read /no"),
            (world.settings(anchor="/no"), "verifiers.tsl.anchor: 1042"),
            (world.settings(schema="/no"), "verifiers.tsl.schema: "),
            (
                world.settings(update_interval="2d"),
                "verifiers.tsl.update_interval: must be at most",
            ),
        ]:
            file = write_config(scratch(self), verifiers={"tsl": settings})
            self.assertRegex(str(self.assertRaises(ConfigError, Host, file, reactor)), cause)


class OCSPTests(TrustCase):
    async def test_an_answer_serves_for_the_grace_period(self):
        await self.start()
        await self.assertAdmitted()
        self.world.know(self.certificate, revoked=True)
        await self.advance(600)
        await self.assertAdmitted()
        self.assertEqual(self.world.requests, [])
        await self.advance(1)
        for _ in range(2):
            await self.assertRefused("CERTIFICATE_REVOKED", "1047 CERT_REVOKED")
        self.assertEqual(self.world.requests, [OCSP])

    async def test_the_cache_is_bounded(self):
        await self.start(cache_size=1)
        for kind in ("rsa", "rsa", "ecc", "rsa"):
            await self.verifier.verify(certificate_of(client_module(kind)), [C_CM_TLS_CS])
        self.assertEqual(self.world.requests.count(OCSP), 3)

    async def test_waiting_connections_share_one_query_and_others_are_served(self):
        await self.start()
        self.world.overrides = {OCSP: self.world.hold}
        asked, verify = [], self.verifier.verify
        self.patch(self.verifier, "verify", lambda *a: asked.append(a) or verify(*a))
        waiting = [Deferred.fromCoroutine(self.server.smtp()) for _ in range(5)]
        await eventually(lambda: len(asked) == 5 and self.world.held)
        await self.server.pop3()
        self.assertFalse(any(connection.called for connection in waiting))
        self.world.release()
        await gatherResults(waiting)
        self.assertEqual(self.world.requests.count(OCSP), 1)

    async def test_no_answer_means_refusal_and_is_not_remembered(self):
        await self.start()
        for answer, code in [
            (503, "1032 OCSP_NOT_AVAILABLE"),
            (404, "1029"),
            (b"\x30\x03\x0a\x01\x03", "1058 OCSP_STATUS_ERROR"),
            (b"\x30\x82\xff\xffgarbled", "1029"),
            (bytes(2**20), "1029"),
        ]:
            self.world.overrides = {OCSP: answer}
            await self.assertRefused("CERTIFICATE_UNKNOWN", code)
        self.world.overrides = {OCSP: self.world.hold}
        refused = Deferred.fromCoroutine(self.assertRefused("CERTIFICATE_UNKNOWN", "1032"))
        await eventually(lambda: self.world.held)
        self.clock.advance(10)
        await refused
        self.world.overrides = {}
        await self.assertAdmitted()
        await self.world.stop()
        self.clock.advance(601)
        await self.assertRefused("CERTIFICATE_UNKNOWN", "1029")

    async def test_a_certificate_that_the_responder_does_not_know(self):
        await self.start()
        self.world.forget(self.certificate)
        await self.assertRefused("CERTIFICATE_UNKNOWN", "1044 CERT_UNKNOWN")

    async def test_a_remembered_certificate_still_expires(self):
        await self.start()
        validity = (self.world.now(-10), self.world.now(100))
        brief = pki().identity(
            f"brief-{self.clock.seconds()}",
            *(C_CM_TLS_CS, KeyType.P256),
            common_name="brief",
            role=Role.CLIENT_MODULE,
            validity=validity,
        )
        self.world.know(certificate_of(brief))
        await self.server.connect("smtp", brief)
        self.clock.advance(101)
        await self.assertAlert(self.server.connect("smtp", brief), "CERTIFICATE_EXPIRED")
