import contextlib
import os
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

from twisted.internet import reactor
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.cafile import CaFileVerifier
from kimfd.pki.errors import Refused
from kimfd.pki.identity import Identity
from kimfd.pki.issuer import KeyType
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_FD_TLS_S
from kimfd.pki.verifier import PROVIDER_SERVER, identify
from kimfd.sandbox.pki import SandboxPKI
from tests.support.needs import program


def server(pki, name="server", key_type=KeyType.P256, **details):
    details.update(role=Role.FACHDIENST, hosts=["localhost", "127.0.0.1"])
    return pki.identity(name, C_FD_TLS_S, key_type, common_name=name, **details)


class SandboxPKITests(SynchronousTestCase):
    def setUp(self):
        self.folder = Path(self.mktemp())
        self.pki = SandboxPKI(self.folder)

    def identify(self, files):
        verifier = CaFileVerifier.load(SandboxPKI(self.folder).ca_bundle, reactor)
        return identify(verifier, Identity.load(files).certificate, [PROVIDER_SERVER])

    def assertSound(self, files):
        self.assertEqual(self.successResultOf(self.identify(files)).party, PROVIDER_SERVER)

    def test_a_second_start_keeps_everything(self):
        files = server(self.pki)
        before = {path: path.read_bytes() for path in self.folder.rglob("*.*")}
        self.assertEqual(server(SandboxPKI(self.folder)), files)
        self.assertEqual({path: path.read_bytes() for path in self.folder.rglob("*.*")}, before)

    def test_threads_share_one_ca(self):
        with ThreadPoolExecutor(8) as pool:
            for files in list(pool.map(lambda name: server(self.pki, name), "abcdefgh")):
                self.assertSound(files)

    def test_an_expired_identity(self):
        end = datetime.now(UTC) - timedelta(days=30)
        files = server(self.pki, validity=(end - timedelta(days=365), end))
        self.assertIn("expired", self.failureResultOf(self.identify(files), Refused).value.reason)

    def test_lost_files_are_made_again(self):
        files = server(self.pki)
        for path in (files.key, files.cert, self.pki.ca_bundle):
            path.unlink()
            self.assertSound(server(SandboxPKI(self.folder)))

    def test_an_interruption_at_any_file_is_mended(self):
        for written in range(5):
            self.folder = Path(self.mktemp())
            steps = iter([os.replace] * written)
            patch = self.patch(os, "replace", lambda *paths, steps=steps: next(steps)(*paths))
            self.assertRaises(StopIteration, server, SandboxPKI(self.folder))
            patch.restore()
            self.assertSound(server(SandboxPKI(self.folder)))

    def test_openssl_verifies_every_key_type_strictly(self):
        for key_type in KeyType:
            files = server(self.pki, key_type.name, key_type)
            options = ["-x509_strict", "-purpose=sslserver", "-verify_hostname=localhost"]
            options += ["-CAfile", self.pki.ca_bundle, files.cert]
            command = [program("openssl"), "verify", *options]
            self.assertEqual(subprocess.check_output(command, text=True), f"{files.cert}: OK\n")

    def test_a_strict_python_client_completes_a_handshake(self):
        files = server(self.pki, key_type=KeyType.RSA)
        serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        serving.load_cert_chain(files.cert, files.key)
        trusting = ssl.create_default_context(cafile=self.pki.ca_bundle)
        trusting.verify_flags |= ssl.VERIFY_X509_STRICT
        up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
        client = trusting.wrap_bio(down, up, server_hostname="127.0.0.1")
        for side in [client, serving.wrap_bio(up, down, server_side=True)] * 3:
            with contextlib.suppress(ssl.SSLWantReadError):
                side.do_handshake()
        self.assertIn("TEST-ONLY - NOT-VALID", str(client.getpeercert()["subject"]))
