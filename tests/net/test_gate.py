"""The gate and its transport against peers that no TLS library would be, without sockets."""

import contextlib
import functools
import hmac
from datetime import UTC, datetime, timedelta
from time import process_time

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from OpenSSL import SSL
from twisted.internet.defer import Deferred, succeed
from twisted.internet.task import Clock
from twisted.internet.testing import AccumulatingProtocol, StringTransport
from twisted.trial.unittest import SynchronousTestCase

from kimfd.net.gate import Gate, Handshake
from kimfd.net.stream import Stream, StreamClosed
from kimfd.pki import openssl
from kimfd.pki.errors import Refused
from kimfd.pki.identity import Identity
from kimfd.pki.issuer import distinguished_name
from kimfd.pki.tls import ServerTLS, make_context

TIMEOUT = 30


@functools.cache
def key(curve=ec.SECP256R1):
    return ec.generate_private_key(curve())


def certificate(subject, issuer, own, signer):
    now, day = datetime.now(UTC), timedelta(days=1)
    names = (distinguished_name(name, "TEST-ONLY") for name in (issuer, subject))
    builder = x509.CertificateBuilder(*names, own.public_key(), 1, now - day, now + day)
    return builder.sign(signer, hashes.SHA256())


def context_with(*chain):
    context = make_context([], SSL.VERIFY_PEER)
    context.set_cipher_list(b"ECDHE-ECDSA-AES128-GCM-SHA256")
    context.use_certificate(chain[0])
    context.use_privatekey(key())
    for issuer in chain[1:]:
        context.add_extra_chain_cert(issuer)
    return context


OWN = certificate("own", "own", key(), key())


class TCP(StringTransport):
    """Takes all that it is given, and never gets round to closing."""

    connected, aborted = True, False

    def setTcpNoDelay(self, enabled):
        pass

    def writeSomeData(self, data):
        self.write(bytes(data))
        return len(data)

    def pauseProducing(self):
        pass

    def abortConnection(self):
        self.aborted = True


class Link:
    """A gate with a client. The handshake goes as far as it can without the verdict."""

    def __init__(self, context=None, session=None, server=None, build=None):
        self.clock, self.tcp, self.verdict = Clock(), TCP(), Deferred()
        self.server = server or ServerTLS([Identity(OWN, key(), ())], self.clock)
        self.application = AccumulatingProtocol()
        handshake = Handshake(self.server, lambda _: self.verdict, TIMEOUT, self.clock, self.clock)
        self.gate = Gate(handshake, build or (lambda _: self.application))
        self.gate.admitted.addErrback(lambda _: None)
        self.gate.makeConnection(self.tcp)
        self.client = SSL.Connection(context or context_with(OWN), None)
        self.client.set_connect_state()
        if session:
            self.client.set_session(session)
        self._sent = 0

    def shake(self, flights=3):
        for _ in range(flights):
            if data := self.tcp.value():
                self.client.bio_write(data)
                self.tcp.clear()
            with contextlib.suppress(SSL.WantReadError):
                self.client.do_handshake()
            self.flush()
        return self

    def admit(self):
        self.verdict = succeed(None)
        return self.shake()

    def flush(self):
        if data := openssl.output(self.client):
            self.gate.dataReceived(data)

    def record(self, kind, text):
        """The client's next one after its Finished (RFC 5246, 6.3; RFC 5288, 3)."""
        mac = functools.partial(hmac.digest, self.client.master_key(), digest="sha256")
        seed = b"key expansion" + self.client.server_random() + self.client.client_random()
        keys = mac(mac(seed) + seed) + mac(mac(mac(seed)) + seed)
        self._sent += 1
        number, start = self._sent.to_bytes(8), bytes([kind, 3, 3])
        sealed = AESGCM(keys[:16]).encrypt(
            keys[32:36] + number, text, number + start + len(text).to_bytes(2)
        )
        return start + (8 + len(sealed)).to_bytes(2) + number + sealed


class VerdictTests(SynchronousTestCase):
    def test_early_data_waits_for_a_good_verdict(self):
        link = Link().shake()
        link.gate.dataReceived(link.record(23, b"early"))
        self.assertEqual((link.application.made, link.tcp.value()), (0, b""))
        link.verdict.callback(None)
        self.assertEqual(link.application.data, b"early")

    def test_early_data_is_lost_with_a_bad_one(self):
        link = Link().shake()
        link.gate.dataReceived(link.record(23, b"early"))
        link.verdict.errback(Refused(None, "no"))
        link.gate.dataReceived(link.record(23, b"late"))
        self.assertEqual((link.application.made, link.tcp.value()), (0, b"\x15\3\3\0\2\2\x2e"))

    def test_a_resumed_session_gets_no_byte_before_the_verdict(self):
        context = context_with(OWN)
        first = Link(context).admit()
        link = Link(context, first.client.get_session(), first.server).shake()
        self.assertEqual((link.application.made, link.client.server_random()), (0, bytes(32)))
        link.verdict.callback(None)
        self.assertEqual(link.shake().application.made, 1)
        self.assertEqual(link.client.master_key(), first.client.master_key())

    def test_a_failure_behind_the_verdict_ends_the_connection(self):
        link = Link(build=lambda _: 1 / 0).shake()
        link.verdict.callback(None)
        self.assertTrue(link.tcp.aborted)
        self.assertEqual(len(self.flushLoggedErrors(ZeroDivisionError)), 1)


class StrangerTests(SynchronousTestCase):
    def test_a_forged_chain_does_not_upset_another_connection(self):
        innocent = Link().admit()
        other = key(ec.SECP384R1)
        forged = certificate("leaf", "ca", key(), other), certificate("ca", "ca", key(), key())
        stranger = Link(context_with(*forged))
        first, second = innocent.record(23, b"a"), innocent.record(23, b"b")
        stranger.shake(flights=2)  # a further step of the client would clear OpenSSL's errors
        self.assertEqual(openssl.lib.ERR_peek_error(), 0)
        innocent.gate.dataReceived(first)
        innocent.gate.dataReceived(second)
        self.assertEqual((innocent.application.data, innocent.tcp.disconnecting), (b"ab", False))

    def test_a_long_chain_is_not_followed(self):
        slow = key(ec.BrainpoolP512R1)
        chain = [certificate(str(n), str(n + 1), slow, slow) for n in range(1, 90)]

        def cost(context):
            link = Link(context)
            began = process_time()
            link.admit()
            self.assertEqual(link.application.made, 1)
            return process_time() - began

        leaves = [certificate("leaf", issuer, key(), slow) for issuer in ("1", "nobody")]
        linked, unlinked = (min(cost(context_with(c, *chain)) for _ in range(3)) for c in leaves)
        self.assertLess(linked, 6 * unlinked)

    def test_not_even_the_first_issuer_is_followed(self):
        chain = certificate("leaf", "ca", key(), key()), certificate("ca", "ca", key(), key())
        tls = Link(context_with(*chain)).admit().application.transport.getHandle()
        self.assertEqual((len(tls.get_peer_cert_chain()), len(tls.get_verified_chain())), (1, 1))

    def test_attempts_to_renegotiate_cannot_pile_up_answers(self):
        for text in (b"", b"x"):
            link = Link().admit()
            for _ in range(100):
                data = link.record(22, b"\1\0\0\0")
                link.gate.dataReceived(data + link.record(23, text) if text else data)
            self.assertTrue(link.tcp.aborted)


class EndTests(SynchronousTestCase):
    def test_a_peer_that_says_goodbye_and_reads_nothing_loses_its_place(self):
        link = Link().admit()
        link.client.shutdown()
        link.flush()
        self.assertTrue(link.tcp.disconnecting)
        link.clock.advance(TIMEOUT)
        self.assertTrue(link.tcp.aborted)

    def test_no_timer_outlives_the_connection(self):
        for link in (Link(), Link().shake(), Link().admit()):
            link.gate.close(5)
            link.gate.connectionLost()
            self.assertEqual(link.clock.getDelayedCalls(), [])

    def test_what_is_lost_does_not_count_as_sent(self):
        link = Link().admit()
        stream = Stream(link.application.transport, link.clock, 60)
        stream.write(bytes(200_000))
        drained = Deferred.fromCoroutine(stream.drain())
        link.gate.connectionLost()
        self.failureResultOf(drained, StreamClosed)
