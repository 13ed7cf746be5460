from twisted.trial.unittest import SynchronousTestCase

from kimfd.mail.profile.ber import ELEMENT_BURST, MAX_NESTING
from kimfd.mail.profile.cms import CmsCheck
from kimfd.mail.profile.faults import BodyError
from tests.support import mails
from tests.support.mails import chunks, cms, definite, in_blocks, indefinite, oid

ANNA = "anna@a.kim.telematik"
EMAILS = mails.recipient_emails(ANNA)
OTHER_ATTRIBUTE = definite(0x30, oid("550403"), definite(0x31, definite(0x05)))
NOT_BER = "the body is not valid BER"
UNEXPECTED = "the body is not a CMS authEnvelopedData"
TOO_MANY = "the CMS has too many small elements"


def build(content_type=mails.AUTH_ENVELOPED_DATA, ciphertext=b"\x80\1x", **changes):
    fields = {
        "version": mails.VERSION,
        "originator": b"",
        "recipients": definite(0x31, mails.RECIPIENT_INFO),
        "content": indefinite(0x30, mails.DATA, mails.AES_256_GCM, ciphertext),
        "auth_attrs": b"",
        "mac": mails.MAC,
        "unauth_attrs": definite(0xA2, EMAILS),
    } | changes
    return indefinite(0x30, content_type, indefinite(0xA0, indefinite(0x30, *fields.values())))


def cause(blocks):
    check = CmsCheck()
    try:
        for block in blocks:
            check.feed(block)
        check.finish()
    except BodyError as error:
        return str(error)
    return None


class CmsTests(SynchronousTestCase):
    def assert_cause(self, data, expected):
        for size in (len(data), 7):
            self.assertEqual(cause(in_blocks(data, size)), expected)

    def test_both_encodings(self):
        for size in (1, 127, 128, 1000, 3000, 70_000):
            self.assert_cause(cms(bytes(size), ANNA), None)
            self.assert_cause(cms(bytes(size), ANNA, ber=True), None)

    def test_what_rfc_5083_leaves_open(self):
        for changes in (
            {"originator": definite(0xA0)},
            {"auth_attrs": indefinite(0xA1, OTHER_ATTRIBUTE)},
            {"unauth_attrs": indefinite(0xA2, OTHER_ATTRIBUTE, EMAILS, OTHER_ATTRIBUTE)},
            {"recipients": indefinite(0x31, indefinite(0x30, mails.VERSION, indefinite(0x30)))},
            {"ciphertext": indefinite(0xA0, indefinite(0x24, chunks(b"x")), chunks(b"y"))},
            {
                "ciphertext": definite(
                    0xA0, definite(0x24, chunks(bytes(2000))), chunks(bytes(2000))
                )
            },
            {"ciphertext": b"\x80\x84\0\0\0\1x"},
        ):
            self.assert_cause(build(**changes), None)

    def test_many_recipients(self):
        self.assert_cause(cms(b"x", *[ANNA] * 1000), None)

    def test_other_structures(self):
        for changes in (
            {"content_type": oid("2a864886f70d010703")},
            {"content_type": b"\x06\x84\x7f\xff\xff\xff"},
            {"mac": b""},
            {"ciphertext": indefinite(0xA0, definite(0x0C, b"text"))},
            {"extra": definite(0x04, b"text")},
        ):
            self.assert_cause(build(**changes), UNEXPECTED)

    def test_missing_parts(self):
        self.assert_cause(build(version=definite(0x02, b"\2")), "the CMS version is not 0")
        self.assert_cause(build(recipients=definite(0x31)), "the CMS has no recipient")
        for ciphertext in (b"", definite(0x80), indefinite(0xA0, definite(0x04))):
            self.assert_cause(build(ciphertext=ciphertext), "the CMS holds no ciphertext")

    def test_recipient_emails_must_be_an_unauthenticated_attribute_with_a_value(self):
        for changes in (
            {"unauth_attrs": b""},
            {"unauth_attrs": definite(0xA2, OTHER_ATTRIBUTE)},
            {"unauth_attrs": definite(0xA2, mails.recipient_emails())},
            {"unauth_attrs": b"", "auth_attrs": definite(0xA1, EMAILS)},
            {"unauth_attrs": b"", "ciphertext": definite(0x80, definite(0xA2, EMAILS))},
        ):
            self.assert_cause(build(**changes), "the CMS lacks the recipient-emails attribute")

    def test_broken_encodings(self):
        for ciphertext in (
            b"\x80\x80x\0\0",
            b"\xa0\x02\x04\x01x",
            b"\xa0\x02\0\0",
            b"\xa0\x80\0\1x",
            b"\xbf\x20\0",
        ):
            self.assert_cause(build(ciphertext=ciphertext), NOT_BER)

    def test_cut_short_anywhere(self):
        for data in (cms(b"x", ANNA), cms(b"x", ANNA, ber=True)):
            causes = {cause([data[:length]]) for length in range(len(data))}
            self.assertEqual(causes, {"the CMS is cut short"})

    def test_nothing_may_follow(self):
        for data in (cms(b"x", ANNA), cms(b"x", ANNA, ber=True)):
            self.assertEqual(cause([data + b"\0"]), "the body goes on after the CMS")
            self.assertEqual(cause([data, b"", b"\0"]), "the body goes on after the CMS")

    def test_nesting(self):
        def nested(levels):
            inner = levels - 5
            octets = b"\x24\x80" * inner + chunks(b"x") + b"\0\0" * inner
            return build(ciphertext=indefinite(0xA0, octets))

        too_deep = f"the CMS is nested deeper than {MAX_NESTING} levels"
        self.assert_cause(nested(MAX_NESTING), None)
        self.assert_cause(nested(MAX_NESTING + 1), too_deep)
        self.assert_cause(build(recipients=b"\x31\x80" + b"\x30\x80" * 100_000), too_deep)

    def test_small_chunks_pass_and_tiny_ones_do_not(self):
        for size, expected in ((128, None), (16, TOO_MANY)):
            octets = chunks(bytes(size * ELEMENT_BURST * 2), size)
            self.assert_cause(build(ciphertext=indefinite(0xA0, octets)), expected)

    def test_a_long_ciphertext_does_not_pay_for_tiny_elements(self):
        octets = chunks(bytes(2_000_000)) + definite(0x04) * ELEMENT_BURST * 2
        self.assertEqual(cause([build(ciphertext=indefinite(0xA0, octets))]), TOO_MANY)
