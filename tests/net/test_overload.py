"""Overload gives temporary refusals, and the rest is served (A_20134)."""

import socket
import threading

from twisted.internet.defer import Deferred, gatherResults
from twisted.trial.unittest import SynchronousTestCase

from kimfd.accounts import hashing, passwords
from kimfd.net import admission, secured
from kimfd.net.admission import BURST, PER_TURN, Admission
from kimfd.pki import openssl
from tests.accounts.test_login import NOBODY, attempt
from tests.support.hosts import ALICE, BOB, PASSWORD, HostCase, eventually
from tests.support.kas import KASCase
from tests.support.mails import kim_mail


class Turns:
    """A reactor that turns only when told to."""

    def __init__(self):
        self.calls = []

    def callLater(self, delay, call):
        self.calls.append(Deferred().addCallbacks(lambda _: call(), lambda _: None))
        return self.calls[-1]

    def turn(self):
        calls, self.calls = self.calls, []
        for call in calls:
            call.callback(None)


class AdmissionTests(SynchronousTestCase):
    def setUp(self):
        self.reactor = Turns()
        self.admission = Admission(self.reactor)

    def turn(self, arrivals):
        taken = sum(self.admission.take() for _ in range(arrivals))
        self.reactor.turn()
        return taken

    def test_a_reactor_that_keeps_up_refuses_no_one(self):
        for arrivals in [1, PER_TURN, 3] * BURST:
            self.assertEqual(self.turn(arrivals), arrivals)

    def test_a_flood_gets_the_burst_and_then_a_ration_for_each_turn(self):
        self.assertEqual([self.turn(1000) for _ in range(3)], [BURST, PER_TURN, PER_TURN])

    def test_the_burst_comes_back_and_then_no_timer_runs(self):
        self.turn(1000)
        for _ in range(BURST // PER_TURN):
            self.turn(0)
        self.assertEqual(self.reactor.calls, [])
        self.assertGreater(self.turn(1000), BURST - PER_TURN)


class ConnectionTests(HostCase):
    async def test_new_ones_are_told_to_come_later_while_the_others_go_on(self):
        provider = await self.provider()
        inside = await provider.smtp()
        patch = self.patch(admission, "BURST", 0)
        self.assertStarts(await (await provider.connect("smtp")).reply(), "421 4.7.0")
        self.assertStarts(await (await provider.connect("pop3")).reply(), "-ERR [SYS/TEMP]")
        await inside.log_in(ALICE, PASSWORD)
        patch.restore()
        await provider.smtp(ALICE)

    async def test_most_of_a_flood_costs_no_handshake(self):
        self.patch(admission, "BURST", 10)
        provider = await self.provider()
        address, listener = ("127.0.0.1", provider.port("pop3")), provider.host.listeners["pop3"]
        flood = [socket.create_connection(address, 20) for _ in range(30)]  # within one turn
        for tcp in flood:
            self.addCleanup(tcp.close)
            tcp.setblocking(False)

        def is_closed(tcp):
            try:
                return not tcp.recv(1)
            except BlockingIOError:
                return False

        await eventually(lambda: sum(map(is_closed, flood)) == 16)
        self.assertEqual(listener.connections, 10)
        await provider.pop3(ALICE)


class IdleTests(HostCase):
    async def test_buffers_are_renewed_during_and_after_a_transfer_without_harm(self):
        renewed, renew = [], openssl.renew_buffers
        self.patch(openssl, "renew_buffers", lambda tls: renewed.append(renew(tls)))
        self.patch(secured, "_SHRINK_AFTER", 0)
        provider, mail = await self.provider(), kim_mail(ALICE, BOB, size=2_000_000)
        await provider.send(mail, ALICE, BOB)
        self.assertTrue(renewed)
        client = await provider.pop3(BOB)
        for _ in range(2):
            renewed.clear()
            self.assertTrue((await client.text("RETR 1")).endswith(mail))
            await eventually(lambda: renewed)


class LoginTests(KASCase):
    async def test_the_wait_for_hashing_is_bounded(self):
        provider, go, matches = await self.provider(), threading.Event(), passwords.matches
        self.addCleanup(go.set)
        await attempt(provider, ALICE, PASSWORD)
        self.patch(hashing, "HASHES_PER_THREAD", 1)
        self.patch(passwords, "matches", lambda *pair: go.wait(60) and matches(*pair))
        replies = []
        tries = [
            Deferred.fromCoroutine(attempt(provider, f"{n}{NOBODY}", "x")).addCallback(
                lambda reply: replies.append(reply[:3])
            )
            for n in range(4)
        ]
        await eventually(lambda: replies)
        self.assertEqual(set(replies), {"454"})
        self.assertStarts(await attempt(provider, ALICE, PASSWORD), "235")
        go.set()
        await gatherResults(tries)
        self.assertIn("535", replies)
        self.assertStarts(await attempt(provider, BOB, PASSWORD), "235")

    async def test_a_refusal_tells_nothing_and_counts_toward_no_lock_out(self):
        provider = await self.provider()
        patch = self.patch(hashing, "HASHES_PER_THREAD", 0)
        for protocol, start in ("smtp", "454 4.7.0"), ("pop3", "-ERR [SYS/TEMP]"):
            tries = (ALICE, PASSWORD), (ALICE, "1"), (ALICE, "2"), (NOBODY, PASSWORD)
            [reply] = {await attempt(provider, *each, protocol) for each in tries}
            self.assertStarts(reply, start)
        self.assertEqual(await provider.query("SELECT * FROM lockouts"), [])
        patch.restore()
        self.assertStarts(await attempt(provider, ALICE, PASSWORD), "235")

    async def test_a_remembered_password_cannot_be_guessed_uncounted(self):
        provider = await self.provider()
        await attempt(provider, ALICE, PASSWORD)
        self.patch(hashing, "HASHES_PER_THREAD", 0)
        for password, start in (PASSWORD, "235"), ("guess", "454"), (PASSWORD, "454"):
            self.assertStarts(await attempt(provider, ALICE, password), start)

    async def test_http_is_told_to_try_later(self):
        await self.start()
        self.patch(hashing, "HASHES_PER_THREAD", 0)
        answer = await self.post(self.form())
        self.assertEqual(answer.status, 503)
