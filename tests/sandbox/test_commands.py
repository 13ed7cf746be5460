"""`kimfd sandbox` on a folder in which nothing runs."""

from click.testing import CliRunner
from cryptography.hazmat.primitives.serialization import Encoding
from twisted.trial.unittest import SynchronousTestCase

from kimfd.cli import main
from kimfd.pki.certificates import read_certificates
from kimfd.sandbox import identities
from kimfd.sandbox.folder import SandboxFolder
from kimfd.sandbox.pki import SandboxPKI
from tests.support.hosts import DOMAIN, scratch


class CommandTests(SynchronousTestCase):
    def setUp(self):
        self.folder = scratch(self)
        SandboxFolder(self.folder).release()
        self.pki = SandboxPKI(self.folder / "pki")
        self.file = identities.client(self.pki, DOMAIN, "ecc").cert
        [self.certificate] = read_certificates(self.file)

    def assertSays(self, code, words, *arguments):
        result = CliRunner().invoke(main, ["sandbox", *map(str, arguments)], catch_exceptions=False)
        self.assertIn(words, result.output)
        self.assertEqual(result.exit_code, code)

    def record(self):
        return self.pki.register.look_up(self.certificate.serial_number)

    def test_revoking_and_undoing_take_pem_or_der_and_can_be_repeated(self):
        der = self.folder / "client.der"
        der.write_bytes(self.certificate.public_bytes(Encoding.DER))
        self.assertSays(0, "is revoked", "revoke", self.folder, der)
        first = self.record()
        self.assertEqual(first.status, "revoked")
        self.assertSays(0, "is revoked", "revoke", self.folder, self.file)
        self.assertEqual(self.record(), first)
        for file in (self.file, der):
            self.assertSays(0, "is not revoked", "revoke", "--undo", self.folder, file)
            self.assertEqual(self.record().status, "good")

    def test_only_its_own_certificates_are_revoked(self):
        foreign = identities.client(SandboxPKI(scratch(self)), DOMAIN, "ecc")
        for file, words in [
            (foreign.cert, "was not issued by the sandbox"),
            (foreign.key, "found no certificate"),
            (self.folder / "lost.pem", "cannot read"),
        ]:
            self.assertSays(1, words, "revoke", self.folder, file)
        self.assertFalse((self.folder / "pki" / "revoked").exists())

    def test_what_is_no_sandbox_is_named_and_left_alone(self):
        empty = scratch(self)
        for folder in (empty, empty / "missing", self.file):
            self.assertSays(1, f"{folder} is no sandbox", "revoke", folder, self.file)
            self.assertSays(1, f"{folder} is no sandbox", "ocsp", folder, "down")
        self.assertEqual(list(empty.iterdir()), [])

    def test_a_folder_that_cannot_be_changed_is_named(self):
        (self.folder / "trust").touch()
        self.assertSays(1, "cannot change the sandbox", "ocsp", self.folder, "down")
