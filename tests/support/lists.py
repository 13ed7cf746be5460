"""Small trust lists under an anchor of the tests' own."""

from lxml import etree

from kimfd.pki.identity import Identity
from kimfd.pki.issuer import KeyType, distinguished_name
from kimfd.pki.profiles import C_FD_SIG, C_TSL_SIG
from kimfd.sandbox.trust.tsl import build_list
from kimfd.sandbox.trust.xades import sign_list
from tests.pki.test_issuer import CA, DAY, KEYS, NOW, authority, issue

URL = "http://trust.invalid"
ANCHOR = authority("anchor")


def identity(profile, key_type=KeyType.BRAINPOOL, ca=CA, name="signer", **details):
    subject = distinguished_name(name, "TEST-ONLY")
    return Identity(issue(profile, key_type, ca, subject=subject, **details), KEYS[key_type])


SIGNER = identity(C_TSL_SIG, ca=ANCHOR)
RESPONDER = identity(C_FD_SIG, name="responder")


def signed_list(**changes):
    details = {
        "signer": SIGNER,
        "sequence": 42,
        "issued": NOW,
        "next_update": NOW + DAY,
        "base_url": URL,
        "authorities": [CA.certificate],
        "anchor": ANCHOR.certificate,
        "responders": [RESPONDER.certificate],
    }
    return build_list(**details | changes)


def find(root, name):
    """The first element of that name, in any namespace."""
    return next(root.iter("{*}" + name))


def drop(root, name):
    element = find(root, name)
    element.getparent().remove(element)
    return element


def unsigned_tree(**changes):
    root = etree.fromstring(signed_list(**changes))
    drop(root, "Signature")
    return root


def sign(root):
    return sign_list(root, SIGNER, NOW)
