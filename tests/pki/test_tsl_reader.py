import base64
from datetime import UTC, datetime

from cryptography.hazmat.primitives.serialization import Encoding
from lxml import etree
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.errors import Code, Refused
from kimfd.pki.profiles import C_CM_TLS_CS
from kimfd.pki.tsl.model import ServiceStatus
from kimfd.pki.tsl.reader import read_list
from tests.pki.test_issuer import CA, DAY, NOW, issue
from tests.support import cases
from tests.support.lists import ANCHOR, RESPONDER, URL, drop, find, signed_list, unsigned_tree


def read(root):
    return read_list(etree.tostring(root))


class ReaderTests(SynchronousTestCase):
    def test_what_a_list_says(self):
        said = read_list(signed_list())
        self.assertEqual((said.sequence, said.next_update), (42, NOW + DAY))
        self.assertEqual(said.id, "ID34220300601000000Z")
        self.assertEqual(said.responders, (RESPONDER.certificate,))
        self.assertEqual((said.announcements, said.skipped), ((), ()))
        [entry] = said.authorities_named(CA.certificate.subject)
        self.assertEqual((entry.certificate, entry.ocsp_url), (CA.certificate, URL + "/ocsp"))
        self.assertEqual(
            (entry.status, entry.status_since), (ServiceStatus.IN_ACCORD, NOW - 9 * DAY)
        )
        self.assertIn(C_CM_TLS_CS.oid, entry.types)

    def test_nothing_in_the_test_environments_list_is_skipped(self):
        said = cases.parsed_list("eupl/ECC-RSA_TSL-test_10687.xml")
        self.assertEqual((len(said.authorities), len(said.responders)), (111, 100))
        self.assertEqual((said.skipped, len(said.download_urls)), ((), 2))

    def test_lists_compare_by_identity(self):
        data = signed_list()
        one = read_list(data)
        self.assertEqual(len({one, one, read_list(data)}), 2)

    def test_the_primary_address_comes_first_and_the_backup_serves_alone(self):
        root = unsigned_tree()
        pointers = find(root, "PointersToOtherTSL")
        pointers[:] = reversed(pointers)
        primary, backup = URL + "/tsl/TSL.xml", URL + "/tsl-backup/TSL.xml"
        self.assertEqual(read(root).download_urls, (primary, backup))
        drop(pointers[1], "AdditionalInformation")
        self.assertEqual(read(root).download_urls, (backup,))

    def test_times_come_in_utc(self):
        root = unsigned_tree()
        for text in (
            "2030-01-01T14:00:00.000+02:00",
            "2030-01-01T12:00:00",
            " 2030-01-01T12:00:00Z",
        ):
            find(root, "dateTime").text = text
            self.assertEqual(str(read(root).next_update), str(datetime(2030, 1, 1, 12, tzinfo=UTC)))

    def test_a_bad_entry_is_skipped_and_reported(self):
        leaf = base64.b64encode(issue().public_bytes(Encoding.DER))
        for name, text, why in (
            ("X509Certificate", None, "missing or damaged"),
            ("X509Certificate", "AAAA", "missing or damaged"),
            ("X509Certificate", "ä", "missing or damaged"),
            ("X509Certificate", leaf, "not a CA"),
            ("ServiceStatus", "urn:suspended", "status is unknown"),
            ("StatusStartingTime", "12030-01-01T00:00:00Z", "not a time"),
            ("StatusStartingTime", "0001-01-01T00:00:00+01:00", "not a time"),
        ):
            root = unsigned_tree()
            find(root, name).text = text
            said = read(root)
            self.assertEqual(
                [entry.certificate for entry in said.authorities], [ANCHOR.certificate]
            )
            [report] = said.skipped
            self.assertRegex(report, f"CN=CA,.*{why}")

    def test_a_responder_out_of_service_is_left_out(self):
        for status in (ServiceStatus.REVOKED, ServiceStatus.EXPIRED):
            said = read_list(
                signed_list().replace(ServiceStatus.IN_ACCORD.encode(), status.encode())
            )
            self.assertEqual(said.responders, ())
            self.assertEqual({entry.status for entry in said.authorities}, {status})

    def test_a_list_needs_its_id_number_and_end(self):
        for old, new in (
            (b' Id="ID', b' Other="ID'),
            (b">42<", b">many<"),
            (b"NextUpdate>", b"Never>"),
            (b"02231/v2#", b"02231/v3#"),
        ):
            refusal = self.assertRaises(Refused, read_list, signed_list().replace(old, new))
            self.assertEqual(refusal.code, Code.TSL_SCHEMA_NOT_VALID)
