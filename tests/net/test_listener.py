"""Mutual TLS and the limits of a port, against Python's ssl and `openssl s_client`."""

import socket
import ssl

from twisted.internet.defer import Deferred
from twisted.internet.threads import deferToThread

from kimfd.accounts.login import PasswordChecker, WrongPassword
from kimfd.mail.smtp import SMTPServer
from kimfd.net import listener
from kimfd.pki.errors import Code, Refused
from kimfd.pki.issuer import KeyType
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CM_TLS_CS, C_FD_TLS_C, C_HCI_AUT
from kimfd.sandbox.pki import SandboxPKI
from tests.support.clients import plain, s_client, tls_context
from tests.support.hosts import (
    ALICE,
    BOB,
    HostCase,
    client_module,
    eventually,
    pki,
    provider_identity,
    scratch,
)
from tests.support.mails import kim_mail


def issue(name, profile, role, key_type=KeyType.P256, issuer=None):
    return (issuer or pki()).identity(name, profile, key_type, common_name=name, role=role)


class HandshakeTests(HostCase):
    async def test_rsa_and_brainpool_side_by_side(self):
        provider = await self.provider()
        p256 = issue("p256", C_CM_TLS_CS, Role.CLIENT_MODULE)
        for identity, groups, suite in [
            (client_module("rsa"), "X25519:P-256", "ECDHE-RSA-AES"),
            (p256, "P-256:P-384", "ECDHE-RSA-AES"),
            (client_module("ecc"), "brainpoolP256r1", "ECDHE-ECDSA-AES"),
            (client_module("rsa"), "brainpoolP384r1:brainpoolP256r1", "ECDHE-ECDSA-AES"),
        ]:
            for name, greeting in (("smtp", "220 mail."), ("pop3", "+OK kimfd")):
                output = await s_client(
                    provider.port(name), pki().ca_bundle, identity, "-tls1_2", "-groups", groups
                )
                for expected in (greeting, suite, "TLSv1.2", "Verification: OK"):
                    self.assertIn(expected, output)

    async def test_algorithms_outside_the_ti_are_refused(self):
        port = (await self.provider()).port("smtp")
        for options in [
            ("-tls1_1", "-cipher", "DEFAULT@SECLEVEL=0"),
            ("-tls1_2", "-groups", "X25519"),
            ("-tls1_2", "-cipher", "ECDHE-RSA-AES128-SHA:AES128-GCM-SHA256:CHACHA20"),
            ("-tls1_2", "-cipher", "DEFAULT@SECLEVEL=0", "-sigalgs", "RSA+SHA1:RSA+SHA224"),
        ]:
            output = await s_client(port, pki().ca_bundle, client_module(), *options)
            self.assertIn("alert", output)
            self.assertNotIn("220 mail.", output)

    async def test_no_renegotiation(self):
        silent = {"interface": "127.0.0.1", "port": 0, "verifier": "ca-file"}
        port = (await self.provider(kas=silent)).port("kas")  # a greeting would upset openssl
        output = await s_client(port, pki().ca_bundle, client_module(), typed=b"R\n")
        self.assertIn("no renegotiation", output)

    async def test_a_bad_certificate_gets_an_alert_and_no_finished_handshake(self):
        provider = await self.provider()
        stranger = issue("x", C_CM_TLS_CS, Role.CLIENT_MODULE, issuer=SandboxPKI(scratch(self)))
        for identity, alert, logged in [
            (client_module("expired"), "CERTIFICATE_EXPIRED", "1021 CERTIFICATE_NOT_VALID_TIME"),
            (stranger, "UNKNOWN_CA", "1023 AUTHORITYKEYID_DIFFERENT"),
            (issue("card", C_HCI_AUT, Role.CLIENT_MODULE), "UNSUPPORTED_CERT", "1018"),
            (issue("role", C_CM_TLS_CS, Role.FACHDIENST), "CERTIFICATE_UNKNOWN", "no role"),
            (issue("type", C_FD_TLS_C, Role.CLIENT_MODULE), "CERTIFICATE_UNKNOWN", "no role"),
        ]:
            del self.log[:]
            await self.assertAlert(provider.connect("smtp", identity), alert)
            self.assertTrue(self.logged(logged), self.log)

    async def test_a_client_certificate_is_required(self):
        provider = await self.provider()
        for name in ("smtp", "pop3"):
            bare = provider.connect(name, context=tls_context(pki().ca_bundle))
            await self.assertAlert(bare, "HANDSHAKE_FAILURE")
        await eventually(lambda: len(self.logged("did not return a certificate")) == 2)

    async def test_a_fachdienst_gets_no_pop3(self):
        connecting = (await self.provider()).connect("pop3", provider_identity())
        await self.assertAlert(connecting, "UNSUPPORTED_CERTIFICATE")

    async def test_plain_text_gets_no_greeting(self):
        with socket.create_connection(("127.0.0.1", (await self.provider()).port("smtp"))) as tcp:
            tcp.sendall(b"EHLO desk\r\nSTARTTLS\r\n")
            self.assertNotIn(b"220", await deferToThread(tcp.makefile("rb").read))

    async def test_a_resumed_session_is_judged_again(self):
        provider = await self.provider()
        context = tls_context(pki().ca_bundle, client_module())
        session = (await provider.connect("smtp", context=context)).socket.session
        resumed = await provider.connect("smtp", context=context, session=session)
        self.assertTrue(resumed.socket.session_reused)
        self.assertStarts(await resumed.reply(), "220")

        async def refuse(*_):
            raise Refused(Code.CERT_REVOKED, "revoked")

        self.patch(provider.host.verifiers["ca-file"], "verify", refuse)
        again = provider.connect("smtp", context=context, session=session)
        await self.assertAlert(again, "CERTIFICATE_REVOKED")

    async def test_a_slow_verdict_holds_up_its_own_handshake_only(self):
        provider = await self.provider()
        verifier, verdicts = provider.host.verifiers["ca-file"], []
        verify = verifier.verify

        async def slow(*arguments):
            verdicts.append(Deferred())
            await verdicts[-1]
            return await verify(*arguments)

        self.patch(verifier, "verify", slow)
        connecting = []
        for _ in range(3):
            connecting.append(Deferred.fromCoroutine(provider.connect("smtp")))
            await eventually(lambda: len(verdicts) == len(connecting))
        verdicts[1].callback(None)
        self.assertStarts(await (await connecting[1]).reply(), "220")
        self.assertNoResult(connecting[0])
        verdicts[0].errback(KeyError("a fault of the verifier"))
        await self.assertAlert(connecting[0], "CERTIFICATE_UNKNOWN")
        self.assertEqual(len(self.flushLoggedErrors(KeyError)), 1)
        self.clock.advance(30)
        await self.assertAlert(connecting[2], "HANDSHAKE_FAILURE")
        verdicts[2].callback(None)

    async def test_a_wrong_proof_of_the_key_ends_the_handshake_before_any_verdict(self):
        provider = await self.provider()
        self.patch(provider.host.verifiers["ca-file"], "verify", self.fail)
        port, identity = provider.port("smtp"), client_module()
        with socket.create_connection(("127.0.0.1", port), 20) as tcp:
            incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
            context = tls_context(pki().ca_bundle, identity)
            tls = context.wrap_bio(incoming, outgoing, server_hostname="localhost")
            end = -1
            while end < 0:
                self.assertRaises(ssl.SSLWantReadError, tls.do_handshake)
                flight = bytearray(outgoing.read())
                # The signature of CertificateVerify ends just before ChangeCipherSpec.
                if (end := flight.find(b"\x14\x03\x03\x00\x01\x01")) > 0:
                    flight[end - 1] ^= 1
                tcp.sendall(flight)
                incoming.write(await deferToThread(tcp.recv, 65536))
        self.assertIn("DECRYPT_ERROR", self.assertRaises(ssl.SSLError, tls.do_handshake).reason)


class LimitTests(HostCase):
    async def test_handshake_time(self):
        provider = await self.provider()
        with socket.create_connection(("127.0.0.1", provider.port("pop3")), 20) as tcp:
            await eventually(lambda: provider.host.listeners["pop3"].connections)
            self.clock.advance(30)
            self.assertEqual((await deferToThread(tcp.makefile("rb").read))[0], 21)
        self.assertTrue(self.logged("no handshake within 30 seconds"))

    async def test_connections_per_peer_and_in_all(self):
        limits = {"max_connections": 3, "max_connections_per_peer": 2}
        provider = await self.provider(smtp=limits, pop3=limits)
        for name, welcome, busy in (("smtp", "220", "421 4.7.0"), ("pop3", "+OK", "-ERR [SYS/")):
            clients = []
            for peer, expected in [(1, welcome), (1, welcome), (1, busy), (2, welcome), (3, busy)]:
                clients.append(await provider.connect(name, source=f"127.0.0.{peer}"))
                self.assertStarts(await clients[-1].reply(), expected)
            clients[0].close()
            await eventually(lambda n=name: provider.host.listeners[n].connections == 2)
            self.assertStarts(await (await provider.connect(name)).reply(), welcome)

    async def test_far_over_the_limit_there_is_no_handshake(self):
        self.patch(listener, "TURNED_AWAY_POLITELY", 1)
        provider = await self.provider(smtp={"max_connections": 1})
        await provider.smtp()
        await provider.connect("smtp")
        with self.assertRaises(OSError):
            await provider.connect("smtp")

    async def test_a_client_that_does_not_read_its_replies_is_not_read_from(self):
        client = await (await self.provider()).pop3()
        client.socket.settimeout(1)
        with self.assertRaises(TimeoutError):
            await client.write(*[b"CAPA\r\n" * 100_000] * 200)

    async def test_a_long_pipeline_does_not_keep_others_waiting(self):
        provider = await self.provider()
        busy, other = await provider.smtp(), await provider.smtp()
        order, noop = [], SMTPServer.on_NOOP

        async def noted(server, rest):
            if not order:
                other.socket.sendall(b"NOOP other\r\n")
            order.append(rest)
            await noop(server, rest)

        self.patch(SMTPServer, "on_NOOP", noted)
        await busy.write(b"NOOP\r\n" * 2000)
        await other.reply()
        self.assertLess(order.index("other"), 100)

    async def test_hanging_up_does_not_free_a_place_while_its_login_is_checked(self):
        provider = await self.provider(smtp={"max_connections_per_peer": 1})
        checks = []
        self.patch(
            PasswordChecker, "requestAvatarId", lambda *_: checks.append(Deferred()) or checks[-1]
        )
        client = await provider.smtp()
        await client.write(f"AUTH PLAIN {plain(ALICE, 'x')}\r\n".encode())
        await eventually(lambda: checks)
        client.close()
        self.assertStarts(await (await provider.connect("smtp")).reply(), "421")
        checks[0].errback(WrongPassword())
        await eventually(lambda: not provider.host.listeners["smtp"].connections)


class StopTests(HostCase):
    async def test_a_mail_that_is_being_committed_gets_its_reply_and_the_others_are_told(self):
        provider = await self.provider()
        idle, midway, committing = [await provider.smtp(ALICE) for _ in range(3)]
        await midway.start(ALICE, BOB)
        held, accept = [], provider.host.office.accept

        async def slow(*arguments):
            held.append(Deferred())
            await held[0]
            await accept(*arguments)

        self.patch(provider.host.office, "accept", slow)
        sending = Deferred.fromCoroutine(committing.send(kim_mail(ALICE, BOB), ALICE, BOB))
        await eventually(lambda: held)
        stopping = provider.host.stopService()
        for client in (idle, midway):
            self.assertStarts(await client.reply(), "421 4.3.2")
        held[0].callback(None)
        self.assertStarts(await sending, "250")
        await stopping
        provider.start()
        self.assertEqual(len(await provider.fetch(BOB)), 1)
