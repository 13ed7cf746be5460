from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.certificates import Holder, parse_certificates, read_certificates
from kimfd.pki.errors import Code, Refused
from kimfd.pki.issuer import distinguished_name
from kimfd.pki.profiles import C_CH_AUT, C_HCI_AUT
from tests.pki.test_issuer import CA, issue


class ReadingTests(SynchronousTestCase):
    def setUp(self):
        self.certificates = [issue(), CA.certificate]
        self.blocks = [c.public_bytes(Encoding.PEM).decode() for c in self.certificates]

    def test_der(self):
        der = CA.certificate.public_bytes(Encoding.DER)
        self.assertEqual(parse_certificates(der), [CA.certificate])

    def test_bundles_as_people_save_them(self):
        first, second = self.blocks
        for text in (
            first + second,
            first.strip() + second.strip(),
            f"Für die Praxis\n{first}\nsubject=CA\n{second}Ende",
        ):
            for newline in ("\n", "\r\n"):
                for encoding in ("utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be"):
                    data = text.replace("\n", newline).encode(encoding)
                    self.assertEqual(parse_certificates(data), self.certificates, encoding)

    def test_joined_files_that_each_have_a_bom(self):
        data = b"".join(block.encode("utf-8-sig") for block in self.blocks)
        self.assertEqual(parse_certificates(data), self.certificates)

    def test_damage_anywhere_refuses_the_whole_bundle(self):
        first, second = self.blocks
        for text in ("", "hello", first + second[:200], first[:200] + second, first[:40] + second):
            refusal = self.assertRaises(Refused, parse_certificates, text.encode())
            self.assertEqual(refusal.code, Code.CERT_READ_ERROR)

    def test_the_reason_names_the_file(self):
        path = Path(self.mktemp())
        refusal = self.assertRaises(Refused, read_certificates, path)
        self.assertEqual(refusal.reason, f"cannot read {path}: No such file or directory")
        path.write_text("hello")
        self.assertIn(str(path), self.assertRaises(Refused, read_certificates, path).reason)


class HolderTests(SynchronousTestCase):
    def holder(self, profile, *units):
        subject = distinguished_name("Erika Muster", "Musterkasse", units)
        return Holder.of(issue(profile, subject=subject, telematik_id="1-geheim"), profile)

    def test_the_kvnr_is_found_in_either_place(self):
        self.assertEqual(self.holder(C_CH_AUT, "999567890", "X110000001").kvnr, "X110000001")
        self.assertEqual(self.holder(C_CH_AUT, "X110000001", "999567890").kvnr, "X110000001")

    def test_two_kvnrs_identify_nobody(self):
        self.assertIsNone(self.holder(C_CH_AUT, "X110000001", "X110000002").kvnr)

    def test_only_an_egk_has_a_kvnr(self):
        self.assertIsNone(self.holder(C_HCI_AUT, "X110000001").kvnr)

    def test_repr_has_no_personal_data(self):
        self.assertNotRegex(repr(self.holder(C_CH_AUT, "X110000001")), "Erika|X11|geheim")
