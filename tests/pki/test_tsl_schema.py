import copy
from pathlib import Path

from lxml import etree
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.errors import Code, Refused
from kimfd.pki.tsl.rules import verify_list
from kimfd.pki.tsl.schema import load_schema
from kimfd.settings import SettingError
from tests.pki.test_issuer import NOW
from tests.support import cases
from tests.support.lists import ANCHOR, drop, find, sign, signed_list, unsigned_tree

READ = """
    SchemeInformation TSLVersionIdentifier TSLSequenceNumber PointersToOtherTSL OtherTSLPointer
    TSLLocation AdditionalInformation TextualInformation NextUpdate TrustServiceProviderList
    TrustServiceProvider TSPServices TSPService ServiceInformation ServiceTypeIdentifier
    ServiceDigitalIdentity DigitalId X509Certificate ServiceStatus StatusStartingTime
    ServiceSupplyPoints ServiceSupplyPoint ServiceInformationExtensions
"""

CHANGES = {
    "removed": lambda element: element.getparent().remove(element),
    "doubled": lambda element: element.addnext(copy.deepcopy(element)),
    "renamed": lambda element: setattr(element, "tag", element.tag + "2"),
    "with other text": lambda element: setattr(element, "text", "0"),
    "with a child": lambda element: etree.SubElement(element, element.tag),
}


class AgainstETSITests(SynchronousTestCase):
    def setUp(self):
        self.ours = load_schema()
        self.official = load_schema(cases.data("schemas/ts_102231v030102_xsd.xsd"))

    def test_both_agree_on_gematiks_lists(self):
        verdicts = []
        for path in sorted(cases.data(".").glob("*/*.xml")):
            if "Malformed" not in path.name:
                root = etree.fromstring(path.read_bytes())
                verdicts.append(self.official.validate(root))
                self.assertEqual(self.ours.validate(root), verdicts[-1], path.name)
        self.assertGreater(verdicts.count(True), 10)
        self.assertIn(False, verdicts)

    def test_both_agree_on_changes_to_what_we_read(self):
        original = etree.fromstring(signed_list())
        self.assertTrue(self.official.validate(original))
        for name in READ.split():
            for how, change in CHANGES.items():
                root = copy.deepcopy(original)
                change(find(root, name))
                verdict = self.official.validate(root)
                self.assertEqual(self.ours.validate(root), verdict, f"{name} {how}")

    def test_the_operators_schema_takes_the_place_of_ours(self):
        root = unsigned_tree()
        drop(root, "Locality")
        data, anchor = sign(root), ANCHOR.certificate
        self.assertEqual(verify_list(data, anchor, NOW).trust_list.sequence, 42)
        refusal = self.assertRaises(Refused, verify_list, data, anchor, NOW, self.official)
        self.assertEqual(refusal.code, Code.TSL_SCHEMA_NOT_VALID)
        self.assertIn("Locality", refusal.reason)


class LoadTests(SynchronousTestCase):
    def test_an_unusable_file(self):
        path = Path(self.mktemp())
        error = self.assertRaises(SettingError, load_schema, path)
        self.assertEqual(error.cause, f"cannot read {path}: No such file or directory")
        for text in ("", "no XML", "<schema/>"):
            path.write_text(text)
            error = self.assertRaises(SettingError, load_schema, path)
            self.assertIn(f"{path} is not a usable XML schema", error.cause)
