from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ed25519, rsa
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
)
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.identity import Identity, IdentityFiles
from kimfd.pki.issuer import KeyType
from kimfd.settings import SettingError
from tests.pki.test_issuer import CA, KEYS, issue

KEY = KEYS[KeyType.RSA]


def encoded(key, encoding=Encoding.PEM, form=PrivateFormat.PKCS8, encryption=None):
    return key.private_bytes(encoding, form, encryption or NoEncryption())


class IdentityTests(SynchronousTestCase):
    def setUp(self):
        self.folder = Path(self.mktemp())
        self.files = IdentityFiles(self.folder / "cert.pem", self.folder / "key.pem")
        self.identity = Identity(issue(key_type=KeyType.RSA), KEY, (CA.certificate,))
        self.identity.save(self.files)

    def assertLoads(self, files):
        loaded = Identity.load(files)
        self.assertEqual(loaded.certificate, self.identity.certificate)
        self.assertEqual(loaded.chain, self.identity.chain)
        self.assertEqual(encoded(loaded.key), encoded(KEY))

    def assertFails(self, key, cause):
        error = self.assertRaises(SettingError, Identity.load, self.files)
        self.assertEqual(error.key, key)
        self.assertIn(cause, error.cause)
        self.assertIn(str(getattr(self.files, key)), error.cause)

    def test_only_the_owner_can_read_the_key(self):
        self.files.key.chmod(0o644)
        self.identity.save(self.files)
        modes = {path.name: path.stat().st_mode & 0o777 for path in self.folder.iterdir()}
        self.assertEqual(modes, {"cert.pem": 0o644, "key.pem": 0o600})

    def test_one_file_for_both(self):
        both = IdentityFiles(self.files.cert, self.files.cert)
        self.identity.save(both)
        self.assertLoads(both)
        self.assertEqual(both.key.stat().st_mode & 0o777, 0o600)

    def test_the_chain_may_come_first(self):
        Identity(CA.certificate, KEY, (self.identity.certificate,)).save(self.files)
        self.assertLoads(self.files)

    def test_forms_of_the_key(self):
        text = encoded(KEY).decode().replace("\n", "\r\n")
        for data in (
            encoded(KEY, Encoding.DER),
            encoded(KEY, form=PrivateFormat.TraditionalOpenSSL),
            text.encode("utf-8-sig"),
            text.encode("utf-16"),
        ):
            self.files.key.write_bytes(data)
            self.assertLoads(self.files)

    def test_missing_files(self):
        self.files.key.unlink()
        self.assertFails("key", "No such file")
        self.files.cert.unlink()
        self.assertFails("cert", "No such file")

    def test_unusable_keys(self):
        for data, cause in (
            (b"", "no usable private key"),
            (self.files.cert.read_bytes(), "no usable private key"),
            (encoded(KEY, encryption=BestAvailableEncryption(b"secret")), "is encrypted"),
            (encoded(KEYS[KeyType.P256]), "is not the key of"),
            (encoded(ed25519.Ed25519PrivateKey.generate()), "neither an RSA nor an ECC key"),
        ):
            self.files.key.write_bytes(data)
            self.assertFails("key", cause)

    def test_a_damaged_private_half(self):
        n = KEY.private_numbers()
        damaged = rsa.RSAPrivateNumbers(
            n.p, n.q, n.d - 2, n.dmp1 - 2, n.dmq1, n.iqmp, n.public_numbers
        ).private_key(unsafe_skip_rsa_key_validation=True)
        self.files.key.write_bytes(encoded(damaged))
        self.assertFails("key", "no usable private key")
