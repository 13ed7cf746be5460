"""The download point and the responder, on a port of their own."""

import gzip
import hashlib
import http.client
import socket
import subprocess
import threading
import time
from contextlib import closing
from datetime import UTC, datetime
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp
from hypothesis import given
from hypothesis import strategies as st
from twisted.internet import reactor, task
from twisted.internet.threads import deferToThread
from twisted.logger import capturedLogs
from twisted.trial.unittest import TestCase

from kimfd.pki.certificates import read_certificates
from kimfd.pki.identity import Identity
from kimfd.pki.issuer import KeyType
from kimfd.pki.profiles import C_CM_TLS_CS
from kimfd.sandbox.http import MAX_BODY, HTTPServer
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.trust.responder import Responder
from kimfd.sandbox.trust.web import trust_resources
from kimfd.services import Stack, Threads
from tests.support.hosts import scratch
from tests.support.needs import program

LIST = b"<list/>" * 100


def issue(pki, name="module"):
    return pki.identity(name, C_CM_TLS_CS, KeyType.P256, common_name=name).cert


class TrustWebTests(TestCase):
    def setUp(self):
        self.folder = scratch(self)
        self.pki = SandboxPKI(self.folder / "pki")
        self.file = issue(self.pki)
        [self.certificate] = read_certificates(self.file)
        self.signer = Identity.load(self.pki.ocsp_signer())
        self.responder = Responder({self.pki.certificate: self.signer}, self.pki.register.look_up)
        self.current_list, self.up = lambda: LIST, True
        self.clock = task.Clock()
        self.clock.advance(int(time.time()))
        stack = Stack()
        threads = stack.add(Threads(reactor, "trust", 1))
        root = trust_resources(
            lambda: self.current_list(), self.responder, lambda: self.up, threads, self.clock
        )
        self.server = stack.add(HTTPServer(reactor, "trust", 0, root))
        stack.startService()
        self.addCleanup(stack.stopService)
        self.address = "127.0.0.1", urlsplit(self.server.url).port

    def fetch(self, path, body=None, **headers):
        def exchange():
            with closing(http.client.HTTPConnection(*self.address, timeout=30)) as connection:
                connection.request("GET" if body is None else "POST", path, body, headers)
                response = connection.getresponse()
                return response.status, response.read()

        return deferToThread(exchange)

    def openssl(self, *options):
        ca = self.pki.ca_bundle
        command = [program("openssl"), "ocsp", "-CAfile", ca, "-issuer", ca, *options]
        command += ["-url", f"{self.server.url}/ocsp"]
        return deferToThread(subprocess.check_output, command, stderr=subprocess.STDOUT, text=True)

    async def assertStatus(self, status, *options):
        output = await self.openssl(*options)
        self.assertIn("Response verify OK", output)
        self.assertIn(f"{options[-1]}: {status}", output)
        self.assertNotIn("WARNING", output)

    def request(self, issuer=None):
        builder = ocsp.OCSPRequestBuilder().add_extension(x509.OCSPNonce(b"once"), False)
        builder = builder.add_certificate(
            self.certificate, issuer or self.pki.certificate, hashes.SHA1()
        )
        return builder.build().public_bytes(Encoding.DER)

    async def ask(self, body):
        status, answer = await self.fetch("/ocsp", body)
        self.assertEqual(status, 200)
        return ocsp.load_der_ocsp_response(answer)

    async def test_both_download_points_serve_the_list_and_its_hash_without_a_log_line(self):
        digest = hashlib.sha256(LIST).hexdigest().encode() + b"\n"
        with capturedLogs() as events:
            for folder in ("/tsl", "/tsl-backup"):
                self.assertEqual(await self.fetch(f"{folder}/TSL.xml"), (200, LIST))
                self.assertEqual(await self.fetch(f"{folder}/TSL.sha2"), (200, digest))
                _, packed = await self.fetch(f"{folder}/TSL.xml", **{"Accept-Encoding": "gzip"})
                self.assertEqual(gzip.decompress(packed), LIST)
                self.assertEqual((await self.fetch(f"{folder}/other.xml"))[0], 404)
        self.assertEqual(events, [])

    async def test_an_unreadable_list_is_a_server_error(self):
        self.current_list = (self.folder / "lost.xml").read_bytes
        self.assertEqual((await self.fetch("/tsl/TSL.xml"))[0], 500)
        self.assertEqual(len(self.flushLoggedErrors(FileNotFoundError)), 1)

    async def test_a_slow_read_holds_up_nothing_and_its_client_may_leave(self):
        begun, go_on = threading.Event(), threading.Event()
        self.addCleanup(go_on.set)
        self.current_list = lambda: begun.set() or (go_on.wait(30) and LIST)
        with socket.create_connection(self.address) as client:
            client.sendall(b"GET /tsl/TSL.xml HTTP/1.1\r\nHost: x\r\n\r\n")
            await deferToThread(begun.wait, 30)
        self.assertEqual((await self.fetch("/other"))[0], 404)
        go_on.set()
        self.assertEqual(await self.fetch("/tsl/TSL.xml"), (200, LIST))

    async def test_openssl_accepts_good_revoked_and_unknown(self):
        await self.assertStatus("good", "-cert", self.file)
        await self.assertStatus("good", "-sha256", "-cert", self.file)
        self.pki.register.revoke(self.certificate)
        await self.assertStatus("revoked", "-cert", self.file)
        self.pki.register.reinstate(self.certificate)
        await self.assertStatus("good", "-cert", self.file)
        await self.assertStatus("unknown", "-serial", "4711")

    async def test_it_learns_of_new_certificates_but_only_of_its_own(self):
        await self.assertStatus("good", "-cert", self.file)
        late, foreign = issue(self.pki, "late"), issue(SandboxPKI(self.folder / "other"))
        kept = late.rename(self.folder / "late.pem")
        issued = self.folder / "pki" / "issued"
        for copy in issued.iterdir():
            copy.unlink()
        (issued / "new.pem").write_bytes(kept.read_bytes()[:200])
        await self.assertStatus("unknown", "-cert", kept)
        (issued / "new.pem").write_bytes(kept.read_bytes() + foreign.read_bytes())
        await self.assertStatus("good", "-cert", kept)
        await self.assertStatus("unknown", "-cert", foreign)

    async def test_a_known_serial_under_another_ca_is_unknown(self):
        answer = await self.ask(self.request(SandboxPKI(self.folder / "other").certificate))
        self.assertEqual(answer.certificate_status, ocsp.OCSPCertStatus.UNKNOWN)

    async def test_an_answer_has_the_cert_hash_and_the_time_of_the_clock(self):
        self.clock.advance(86400)
        answer = await self.ask(self.request())
        self.assertEqual(answer.produced_at_utc.timestamp(), self.clock.seconds())
        [cert_hash] = answer.single_extensions
        self.assertEqual(cert_hash.oid.dotted_string, "1.3.36.8.3.13")
        self.assertEqual(cert_hash.value.value[-32:], self.certificate.fingerprint(hashes.SHA256()))

    async def test_garbage_is_a_malformed_request(self):
        for body in (b"", b"garbage", self.request()[:-1], b"\x30\x80" * (MAX_BODY // 2)):
            answer = await self.ask(body)
            self.assertEqual(answer.response_status, ocsp.OCSPResponseStatus.MALFORMED_REQUEST)

    def test_any_damaged_request_gets_an_answer(self):
        sound = self.request()

        @given(st.integers(0, len(sound) - 1), st.binary(min_size=1, max_size=1))
        def check(at, byte):
            answer = self.responder.answer(sound[:at] + byte + sound[at + 1 :], datetime.now(UTC))
            status = ocsp.load_der_ocsp_response(answer).response_status
            self.assertIn(status.name, ("SUCCESSFUL", "MALFORMED_REQUEST"))

        check()

    async def test_a_large_body_is_refused_before_its_end(self):
        body = bytes(MAX_BODY + 1)
        for headers in ({}, {"Content-Length": str(2**40)}):
            self.assertEqual((await self.fetch("/ocsp", body, **headers))[0], 413)
        chunk = b"%x\r\n%b" % (2**30, body)
        self.assertEqual(
            (await self.fetch("/ocsp", chunk, **{"Transfer-Encoding": "chunked"}))[0], 413
        )

    async def test_a_responder_that_is_switched_off_says_503(self):
        self.up = False
        self.assertEqual((await self.fetch("/ocsp", self.request()))[0], 503)
        self.assertEqual(await self.fetch("/tsl/TSL.xml"), (200, LIST))
