"""Whatever is done to a list, `verify_list` gives what was signed or a named error."""

import copy
from datetime import timedelta

import attrs
from hypothesis import given
from lxml import etree
from signxml import XMLSigner
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.errors import Code, Refused
from kimfd.pki.issuer import KeyType
from kimfd.pki.profiles import C_TSL_SIG
from kimfd.pki.tsl.reader import MAX_SIZE, read_list
from kimfd.pki.tsl.rules import verify_list
from tests.pki.test_issuer import DAY, NOW, authority
from tests.support.damage import damaged
from tests.support.lists import ANCHOR, SIGNER, drop, find, identity, signed_list, unsigned_tree

GENUINE = signed_list()
STRANGER = authority("stranger").certificate
DS = "{http://www.w3.org/2000/09/xmldsig#}"
EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"


def verify(document, now=NOW):
    data = document if isinstance(document, bytes) else etree.tostring(document)
    return verify_list(data, ANCHOR.certificate, now)


class ListTestCase(SynchronousTestCase):
    def refused(self, document, code, reason=""):
        refusal = self.assertRaises(Refused, verify, document)
        self.assertEqual(refusal.code, code, refusal)
        self.assertIn(reason, refusal.reason)

    def assert_genuine(self, signed):
        self.assertEqual(attrs.astuple(signed.trust_list), attrs.astuple(read_list(GENUINE)))


class SignatureTests(ListTestCase):
    def test_each_kind_of_key(self):
        for key_type in KeyType:
            signer = identity(C_TSL_SIG, key_type, ANCHOR)
            signed = verify(signed_list(signer=signer))
            self.assertEqual(signed.signer, signer.certificate)
            self.assert_genuine(signed)

    def test_the_signers_last_second_counts(self):
        self.assert_genuine(verify(GENUINE, NOW + DAY + timedelta(seconds=0.5)))

    def test_no_signature_or_no_certificate(self):
        self.refused(unsigned_tree(), Code.TSL_CERT_EXTRACTION_ERROR)
        root = etree.fromstring(GENUINE)
        find(root[-1], "X509Certificate").text = "AAAA"
        self.refused(root, Code.TSL_CERT_EXTRACTION_ERROR)

    def test_the_right_certificate_with_another_key(self):
        forger = attrs.evolve(SIGNER, key=ANCHOR.identity.key)
        self.refused(signed_list(signer=forger), Code.XML_SIGNATURE_ERROR, "verification failed")

    def test_a_changed_value(self):
        self.refused(GENUINE.replace(b">42<", b">43<"), Code.XML_SIGNATURE_ERROR, "Digest mismatch")

    def test_weaker_algorithms(self):
        signer = identity(C_TSL_SIG, KeyType.RSA, ANCHOR)
        for method, digest in (("rsa-sha256", "sha256"), ("sha256-rsa-MGF1", "sha224")):
            signed = XMLSigner(signature_algorithm=method, digest_algorithm=digest).sign(
                unsigned_tree(), key=signer.key, cert=[signer.certificate]
            )
            self.refused(signed, Code.XML_SIGNATURE_ERROR, "forbidden")

    def test_a_signature_that_lacks_a_part(self):
        for name in ("SignedInfo", "SignatureValue", "SignatureMethod", "Reference", "Object"):
            root = etree.fromstring(GENUINE)
            find(root, name).clear()
            self.refused(root, Code.XML_SIGNATURE_ERROR)
            drop(root, name)
            self.refused(root, Code.XML_SIGNATURE_ERROR)


class WrappingTests(ListTestCase):
    """A forged list that trusts a stranger's CA, and a genuine signature to go with it."""

    def setUp(self):
        self.forged = unsigned_tree(authorities=[STRANGER])

    def signed_by_id(self, root, uri=None):
        signer = XMLSigner(signature_algorithm="ecdsa-sha256", c14n_algorithm=EXCLUSIVE)
        return signer.sign(root, key=SIGNER.key, cert=[SIGNER.certificate], reference_uri=uri)

    def hiding_places(self, genuine):
        for name in ("TSPInformation", "Extension", "Object"):
            root, hidden = copy.deepcopy(self.forged), copy.deepcopy(genuine)
            root.append(drop(hidden, "Signature"))
            etree.SubElement(root[-1], DS + "Object")
            find(root, name).append(hidden)
            yield root

    def test_the_genuine_list_hidden_inside(self):
        for root in self.hiding_places(etree.fromstring(GENUINE)):
            self.refused(root, Code.XML_SIGNATURE_ERROR)

    def test_a_reference_by_id_must_mean_the_root_alone(self):
        genuine = self.signed_by_id(unsigned_tree())
        self.assert_genuine(verify(genuine))
        for root in self.hiding_places(genuine):
            self.refused(root, Code.XML_SIGNATURE_ERROR, "Ambiguous")
            root.set("Id", "forged")
            self.refused(root, Code.XML_SIGNATURE_ERROR, "does not cover the whole list")

    def test_a_signature_over_a_part(self):
        find(self.forged, "TSPInformation").set("Id", "part")
        signed = self.signed_by_id(self.forged, "#part")
        self.refused(signed, Code.XML_SIGNATURE_ERROR, "does not cover the whole list")

    def test_the_genuine_list_hidden_with_its_signature(self):
        find(self.forged, "Extension").append(etree.fromstring(GENUINE))
        self.refused(self.forged, Code.TSL_CERT_EXTRACTION_ERROR)

    def test_forged_entries_inside_the_signature_are_not_read(self):
        root = etree.fromstring(GENUINE)
        find(root, "Object").append(find(self.forged, "TrustServiceProviderList"))
        self.assert_genuine(verify(root))

    def test_forged_entries_or_a_second_signature_behind_it(self):
        for extra in (self.forged[-1], etree.fromstring(GENUINE)[-1]):
            root = etree.fromstring(GENUINE)
            root.append(extra)
            self.refused(root, Code.TSL_SCHEMA_NOT_VALID)

    def test_a_second_signed_info(self):
        root = etree.fromstring(GENUINE)
        root[-1].insert(0, copy.deepcopy(find(root, "SignedInfo")))
        self.refused(root, Code.XML_SIGNATURE_ERROR, "exactly one SignedInfo")

    def test_comments_inside_values_change_nothing(self):
        data = GENUINE.replace(b">42<", b">4<!---->2<").replace(b".invalid/", b"<!---->.invalid/")
        self.assert_genuine(verify(data.replace(b"DigestValue>", b"DigestValue><!--AAAA-->")))


class BadInputTests(ListTestCase):
    def test_truncated(self):
        for length in range(0, len(GENUINE), 97):
            self.refused(GENUINE[:length], Code.TSL_NOT_WELLFORMED)

    def test_oversized(self):
        self.assert_genuine(verify(GENUINE.ljust(MAX_SIZE)))
        self.refused(GENUINE.ljust(MAX_SIZE + 1), Code.TSL_NOT_WELLFORMED, "larger than")

    def test_entities(self):
        data = GENUINE.replace(b"?>", b'?><!DOCTYPE a [<!ENTITY n "42">]>', 1)
        self.refused(data.replace(b">42<", b">&n;<"), Code.TSL_NOT_WELLFORMED, "DTD")

    def test_a_signed_info_that_is_costly_to_canonicalize(self):
        root = etree.fromstring(GENUINE)
        method = find(root, "CanonicalizationMethod")
        etree.SubElement(method, f"{{{EXCLUSIVE}}}InclusiveNamespaces", PrefixList="ds " * 99_999)
        self.refused(root, Code.XML_SIGNATURE_ERROR, "more than 8192 bytes")

    @given(damaged(GENUINE))
    def test_damage_anywhere(self, data):
        self.assert_genuine_or_named_error(data)

    @given(damaged(GENUINE[GENUINE.index(b"<ds:Signature") :]))
    def test_damage_in_the_signature(self, signature):
        self.assert_genuine_or_named_error(GENUINE[: GENUINE.index(b"<ds:Signature")] + signature)

    def assert_genuine_or_named_error(self, data):
        try:
            self.assert_genuine(verify(data))
        except Refused as refusal:
            self.assertIsInstance(refusal.code, Code)
