import subprocess
from datetime import UTC, datetime, timedelta

from lxml import etree
from signxml.xades import XAdESSignatureConfiguration, XAdESVerifier
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.identity import Identity
from kimfd.pki.issuer import KeyType
from kimfd.pki.profiles import C_TSL_SIG, PROFILES
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.trust.tsl import build_list
from tests.support.hosts import scratch
from tests.support.needs import program, shared

URL = "http://127.0.0.1:1"


def texts(element, name):
    return [each.text for each in element.iter(f"{{*}}{name}")]


class ListTests(SynchronousTestCase):
    def setUp(self):
        self.folder = scratch(self)
        self.now = datetime.now(UTC)
        self.pki = SandboxPKI(self.folder / "ca")
        self.anchor = SandboxPKI(self.folder / "anchor", "TSL-CA", KeyType.BRAINPOOL)
        self.signer = Identity.load(
            self.anchor.identity("signer", C_TSL_SIG, KeyType.BRAINPOOL, common_name="Signer")
        )

    def build(self, sequence=10000, **more):
        return build_list(
            signer=self.signer,
            sequence=sequence,
            issued=self.now,
            next_update=self.now + timedelta(days=30),
            base_url=URL,
            authorities=[self.pki.certificate],
            anchor=self.anchor.certificate,
            responders=[Identity.load(self.pki.ocsp_signer()).certificate],
            **more,
        )

    def xmlsec1(self, data):
        file = self.folder / "TSL.xml"
        file.write_bytes(data)
        options = ["--trusted-pem", self.anchor.ca_bundle, "--id-attr:Id", "SignedProperties"]
        return subprocess.run(
            [program("xmlsec1"), "--verify", *options, file], capture_output=True, text=True
        )

    def test_the_official_schema_accepts_it(self):
        file = shared("pki", "data", "schemas", "ts_102231v030102_xsd.xsd")
        schema = etree.XMLSchema(etree.parse(file, etree.XMLParser(no_network=True)))
        for data in (self.build(), self.build(new_anchor=(self.pki.certificate, self.now))):
            self.assertTrue(schema.validate(etree.fromstring(data)), schema.error_log)

    def test_xmlsec1_accepts_it_until_it_is_changed(self):
        data = self.build()
        result = self.xmlsec1(data)
        self.assertEqual(result.returncode, 0, result.stderr)
        self.assertIn("References (ok/all): 2/2", result.stderr)
        for old, new in [(b">10000<", b">10001<"), (b">text/xml<", b">text/html<")]:
            self.assertEqual(self.xmlsec1(data.replace(old, new)).returncode, 1)

    def test_it_is_xades_over_the_whole_document(self):
        data = self.build()
        config = XAdESSignatureConfiguration(expect_references=2)
        XAdESVerifier().verify(data, x509_cert=self.signer.certificate, expect_config=config)
        references = etree.fromstring(data).iter("{*}Reference")
        self.assertEqual([each.get("URI") for each in references], ["", "#signed-properties"])

    def test_each_sequence_number_has_its_own_id(self):
        first, second = (etree.fromstring(self.build(n)).get("Id") for n in (10000, 10001))
        self.assertNotEqual(first, second)

    def test_addresses_and_entries(self):
        since = datetime(2040, 1, 2, 3, 4, 5, tzinfo=UTC)
        root = etree.fromstring(self.build(new_anchor=(self.pki.certificate, since)))
        self.assertEqual(
            texts(root, "TSLLocation"), [f"{URL}/tsl/TSL.xml", f"{URL}/tsl-backup/TSL.xml"]
        )
        self.assertEqual(texts(root, "ServiceSupplyPoint"), [f"{URL}/ocsp"] * 4)
        self.assertEqual(
            [kind.partition("Svctype/")[2] for kind in texts(root, "ServiceTypeIdentifier")],
            ["CA/PKC", "CA/PKC", "Certstatus/OCSP", "TSLServiceCertChange"],
        )
        authority, anchor, _, change = root.iter("{*}TSPService")
        self.assertEqual(texts(authority, "ExtensionOID"), [p.oid for p in PROFILES.values()])
        self.assertEqual(texts(anchor, "ExtensionOID"), ["1.2.276.0.76.4.124"])
        self.assertEqual(texts(change, "StatusStartingTime"), ["2040-01-02T03:04:05Z"])
