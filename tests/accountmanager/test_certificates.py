import subprocess

from cryptography.hazmat.primitives.serialization import pkcs12
from twisted.internet import reactor
from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.threads import deferToThread

from kimfd.accountmanager import certificates
from kimfd.accountmanager.certificates import BadRequest, CertificateDesk
from kimfd.accounts import records, retirement
from kimfd.accounts.address import Address
from kimfd.pki.issuer import KeyType
from kimfd.store.database import Database
from kimfd.store.errors import StoreError
from tests.support import postgres
from tests.support.hosts import ALICE, BOB, pki
from tests.support.issuers import IssuerCase, local_section
from tests.support.needs import program

PASSWORD = b"for the file only"


class DeskTests(IssuerCase):
    def setUp(self):
        IssuerCase.setUp(self)
        self.database = Database(reactor, postgres.engine(self.folder))
        self.database.startService()
        self.addCleanup(self.database.stopService)
        with self.database.connection().writing() as tx:
            self.alice, self.bob = (records.add(tx, Address(a), "", None, 0) for a in (ALICE, BOB))

    def desk(self, key_type=KeyType.P256, register="register"):
        issuer = self.issuer(local=local_section(register=register))
        return CertificateDesk(issuer, key_type, self.database, self.threads, self.clock)

    async def output(self, *command):
        options = {"capture_output": True, "text": True, "timeout": 60, "input": ""}
        result = await deferToThread(subprocess.run, command, cwd=self.folder, **options)
        self.assertEqual(result.returncode, 0, result.stdout + result.stderr)
        return result.stdout

    async def test_the_file_holds_a_fresh_key_its_certificate_and_the_chain(self):
        desk = self.desk()
        files = [await desk.create(self.alice, "Praxis Müller", PASSWORD) for _ in range(2)]
        key, certificate, chain = pkcs12.load_key_and_certificates(files[0], PASSWORD)
        self.assertEqual(certificate.subject.rfc4514_string(), "CN=Praxis Müller#CM")
        self.assertEqual((certificate.public_key(), chain), (key.public_key(), [pki().certificate]))
        self.assertNotEqual(
            pkcs12.load_pkcs12(files[1], PASSWORD).key.public_key(), key.public_key()
        )
        for wrong in (None, b"another"):
            self.assertRaises(ValueError, pkcs12.load_pkcs12, files[0], wrong)

    async def test_the_name_may_go_without_its_suffix(self):
        file = await self.desk().create(self.alice, "x" * 64, None, suffix="")
        subject = pkcs12.load_pkcs12(file, None).cert.certificate.subject
        self.assertEqual(subject.rfc4514_string(), "CN=" + "x" * 64)

    async def test_openssl_reads_the_file(self):
        for key_type, password in zip(KeyType, ("geheim", "größer", ""), strict=True):
            file = await self.desk(key_type).create(self.alice, "x", password.encode() or None)
            (self.folder / "p12").write_bytes(file)
            options = ("-in", "p12", "-passin", f"pass:{password}", "-noenc")
            text = await self.output(program("openssl"), "pkcs12", *options)
            self.assertEqual((text.count("BEGIN CERT"), text.count("BEGIN PRIVATE KEY")), (2, 1))

    async def test_java_takes_the_key_out_of_the_file(self):
        keytool = program("keytool", "default-jre-headless")
        for password in ("geheim", ""):
            file = await self.desk().create(self.alice, "x", password.encode() or None)
            (self.folder / "p12").write_bytes(file)
            source = ("-srckeystore", "p12", "-srcstorepass", password)
            target = ("-destkeystore", f"copy{password}", "-deststorepass", "copied")
            await self.output(keytool, "-importkeystore", *source, *target)
            copy = pkcs12.load_pkcs12((self.folder / f"copy{password}").read_bytes(), b"copied")
            self.assertEqual(copy.key.public_key(), copy.cert.certificate.public_key())

    async def test_the_certificate_is_kept_and_the_key_is_not(self):
        file = await self.desk().create(self.alice, "x", PASSWORD)
        key, certificate, _ = pkcs12.load_key_and_certificates(file, PASSWORD)
        (issued,) = await self.database.read(certificates.every)
        self.assertEqual((issued.certificate, issued.address), (certificate, ALICE))
        self.assertEqual(int(issued.serial, 16), certificate.serial_number)
        kept = b"".join(path.read_bytes() for path in self.folder.rglob("*") if path.is_file())
        kept += "".join(self.log).encode()
        self.assertIn(issued.der, kept)
        number = key.private_numbers().private_value
        for secret in (number.to_bytes(32), b"%d" % number, b"PRIVATE KEY", PASSWORD, file[-64:]):
            self.assertNotIn(secret, kept)

    async def test_no_file_without_a_record(self):
        await self.database.write(
            lambda tx: tx.execute("ALTER TABLE certificates DROP certificate")
        )
        with self.assertRaises(StoreError):
            await self.desk().create(self.alice, "x", PASSWORD)

    async def test_the_record_outlives_the_account_until_it_expires(self):
        desk = self.desk()
        await desk.create(self.alice, "before", PASSWORD)
        await self.database.write(lambda tx: retirement.retire(tx, self.alice))
        await desk.create(self.alice, "meanwhile", PASSWORD)
        end = (await self.database.read(certificates.every))[0].expires_at
        for now, addresses in ((end, [None, None]), (end + 1, [])):
            await self.database.write(lambda tx, now=now: certificates.forget_expired(tx, now))
            found = await self.database.read(certificates.every)
            self.assertEqual([each.address for each in found], addresses)

    async def test_what_cannot_be_used(self):
        desk = self.desk()
        for name, password, cause in [
            ("", PASSWORD, "commonName is empty"),
            ("ä" * 31, PASSWORD, "commonName is longer than 61 bytes"),
            ("a\0b", PASSWORD, "commonName holds a control character"),
            ("a\N{RIGHT-TO-LEFT OVERRIDE}b", PASSWORD, "commonName holds a control character"),
            ("\ud800", PASSWORD, "commonName is not UTF-8"),
            ("x", b"", "certPassword is empty"),
            ("x", b"x" * 513, "certPassword is longer than 512 bytes"),
            ("x", b"\0", "certPassword holds a control character"),
            ("x", b"gr\xfcn", "certPassword is not UTF-8"),
        ]:
            with self.assertRaisesRegex(BadRequest, cause):
                await desk.create(self.alice, name, password)
        self.assertEqual(await self.database.read(certificates.every), [])
        self.assertTrue(await desk.create(self.alice, "x" * 61, b"x" * 512))

    async def test_twenty_a_day_even_when_asked_for_at_once(self):
        desk = self.desk()
        for _ in range(18):
            await desk.create(self.alice, "x", None)
        rush = [Deferred.fromCoroutine(desk.create(self.alice, "x", None)) for _ in range(9)]
        outcomes = await DeferredList(rush, consumeErrors=True)
        self.assertEqual([each.type for done, each in outcomes if not done], [BadRequest] * 7)
        self.assertTrue(await desk.create(self.bob, "x", None))
        self.clock.advance(86399)
        with self.assertRaisesRegex(BadRequest, "at most 20"):
            await desk.create(self.alice, "x", None)
        self.clock.advance(1)
        self.assertTrue(await desk.create(self.alice, "x", None))

    async def test_a_failure_of_the_issuer_uses_up_nothing(self):
        desk = self.desk(register="secret")
        for _ in range(21):
            await self.assertFails(desk.create(self.alice, "x", None), "register")
