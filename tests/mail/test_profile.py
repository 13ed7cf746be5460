import tracemalloc

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from kimfd.mail.dots import normalise_line_ends
from kimfd.mail.profile import Fault, ProfileCheck, Violation
from tests.support.mails import (
    base64_lines,
    big_kim_mail,
    cms,
    cut_at,
    in_blocks,
    kim_header,
    kim_mail,
)
from tests.support.needs import shared

ANNA, BERT = "anna@a.kim.telematik", "bert@b.kim.telematik"
PKCS7 = "application/pkcs7-mime"
SMIME_TYPE = "smime-type=authenticated-enveloped-data"
REPORT = b"Content-Type: multipart/report; boundary=a=/b;\r\n report-type=delivery-status\r\n"
AUTO_REPLY = b"Auto-Submitted: auto-replied (vacation)\r\n"


def fed(blocks, **options):
    defaults = {
        "max_size": 2**30,
        "max_header_size": 2000,
        "from_provider": False,
        "null_sender": False,
    }
    check = ProfileCheck(**defaults | options)
    for block in blocks:
        check.feed(block)
    return check


def fault(mail, **options):
    violation = fed([mail], **options).finish()
    return violation and violation.fault


def with_fields(fields):
    return kim_mail(ANNA, BERT, headers=fields)


class SampleTests(SynchronousTestCase):
    def read(self, name):
        return shared("kim", "data", "mail", name).read_bytes()

    def test_gematiks_mails(self):
        for name, expected in {
            "smime-profil/inputEmail.txt.05.encryptedwrap": None,
            "smime-profil-2020-08/inputEmail.txt.05.encryptedwrap": None,
            "smime-profil-2020-09/inputEmail.txt.05.encryptedwrap": None,
            "testsuite-2021/04_msgSent.eml": None,
            "testsuite-2021/05_msgReceived-01.eml": None,
            "smime-profil/inputEmail.txt": Fault.SUBJECT,
            "smime-profil/inputEmail.txt.01.rfc822wrap": Fault.SUBJECT,
            "smime-profil/inputEmail.txt.03.signedwrap": Fault.SUBJECT,
            "kas-truncated/1_4_KOM-LE-Mail_finalisiert.txt": Fault.PROFILE,
            "kas-truncated/2_1_KOM-LE-Mail_empfangen.txt": Fault.PROFILE,
        }.items():
            mail = normalise_line_ends(self.read(name))
            self.assertEqual(fault(mail), expected, name)
            self.assertEqual(fed(in_blocks(mail, 1)).finish(), fed([mail]).finish(), name)

    def test_gematiks_bodies(self):
        for name, expected in {"02.signedcms": Fault.PROFILE, "04.encryptedcms": None}.items():
            body = base64_lines(self.read(f"smime-profil/inputEmail.txt.{name}"))
            self.assertEqual(fault(kim_header(ANNA, BERT) + body), expected, name)


class FieldTests(SynchronousTestCase):
    def test_allowed_spellings(self):
        for fields in (
            {"X-KOM-LE-Version": "1.5"},
            {"x-kom-le-version": "1.5+"},
            {"Content-Type": f"{PKCS7};name=smime.p7m; \r\n {SMIME_TYPE};"},
            {"Content-Type": 'Application/PKCS7-MIME; SMIME-Type = "authenticated-enveloped-data"'},
            {"Content-Type": f'{PKCS7} (a comment); name="a;\\"b"; {SMIME_TYPE}'},
            {"Content-Transfer-Encoding": "BASE64"},
            {"X-KIM-Fehlermeldung": "nonsense", "Expires": "null"},
        ):
            self.assertIsNone(fault(with_fields(fields)), fields)

    def test_the_first_wrong_missing_or_repeated_field_is_the_fault(self):
        wrong = {}
        for name, value, expected in (
            ("Content-Transfer-Encoding", "binary", Fault.PROFILE),
            ("Content-Type", "text/plain", Fault.CONTENT_TYPE),
            ("X-KOM-LE-Version", "2.0", Fault.VERSION),
            ("Subject", "KOM-LE Nachricht", Fault.SUBJECT),
        ):
            wrong[name] = value
            self.assertEqual(fault(with_fields(wrong)), expected)
            self.assertEqual(fault(with_fields({name: None})), expected)
            self.assertEqual(
                fed([with_fields({f"{name} ": value})]).finish(),
                Violation(expected, f"the {name} header is repeated"),
            )
        self.assertEqual(fault(with_fields(wrong), max_size=1000), Fault.TOO_LARGE)

    def test_content_type_is_parsed_and_not_searched(self):
        for value in (
            PKCS7,
            f"{PKCS7}; smime-type=enveloped-data",
            f"{PKCS7}x; {SMIME_TYPE}",
            f"{PKCS7}; x-{SMIME_TYPE}",
            f'{PKCS7}; name="; {SMIME_TYPE}"',
            f"{PKCS7} (; {SMIME_TYPE})",
            f"{PKCS7}; {SMIME_TYPE}; smime-type=signed-data",
            f"{PKCS7}; {SMIME_TYPE}; smime-type*=''signed-data",
            f"{PKCS7}; {SMIME_TYPE} text/plain",
        ):
            self.assertEqual(fault(with_fields({"Content-Type": value})), Fault.CONTENT_TYPE, value)

    def test_a_stray_line_cannot_hide_fields(self):
        hidden = {"X-KIM-Fehlermeldung": "4001", "X": f"y\r\nstray\r\nFrom: {BERT}"}
        self.assertEqual(
            fed([with_fields(hidden)]).finish(),
            Violation(Fault.PROFILE, "a line of the header is no field"),
        )

    def test_mail_without_header_or_body(self):
        self.assertEqual(fault(b""), Fault.SUBJECT)
        self.assertEqual(fault(b"\r\n" + kim_mail(ANNA, BERT)), Fault.SUBJECT)
        self.assertEqual(fault(b"plain text\r\n" * 1000), Fault.SUBJECT)
        self.assertEqual(fault(kim_header(ANNA, BERT)), Fault.PROFILE)
        self.assertEqual(fault(kim_header(ANNA, BERT)[:-2]), Fault.PROFILE)


class UnencryptedTests(SynchronousTestCase):
    def error_mail(self, *codes):
        return b"".join(b"X-KIM-Fehlermeldung: %b\r\n" % code for code in codes) + b"\r\ntext\r\n"

    def test_error_mails_of_client_modules_pass(self):
        mail = self.error_mail(b"4001", b"4019", b"4253", b"X024")
        self.assertIsNone(fault(mail))
        self.assertIsNone(fault(mail, from_provider=True))
        self.assertEqual(fault(mail, max_size=10), Fault.TOO_LARGE)

    def test_every_code_must_be_allowed(self):
        for code in (b"", b"4000", b"4020", b"40011", b"X", b"fdgerr_1"):
            self.assertEqual(fault(self.error_mail(code)), Fault.SUBJECT, code)
            self.assertEqual(fault(self.error_mail(b"4001", code)), Fault.SUBJECT, code)

    def test_automatic_mail_needs_a_provider_and_the_null_sender(self):
        for header in (REPORT, AUTO_REPLY):
            mail = header + b"\r\ntext\r\n"
            self.assertIsNone(fault(mail, from_provider=True, null_sender=True))
            self.assertEqual(fault(mail, from_provider=True), Fault.SUBJECT)
            self.assertEqual(fault(mail, null_sender=True), Fault.SUBJECT)

    def test_other_mail_from_the_null_sender(self):
        for header in (
            b"Auto-Submitted: no\r\n",
            REPORT.replace(b"delivery-status", b"disposition-notification"),
            REPORT + b"Content-Type: text/plain\r\n",
        ):
            mail = header + b"\r\ntext\r\n"
            self.assertEqual(fault(mail, from_provider=True, null_sender=True), Fault.SUBJECT)


class LimitTests(SynchronousTestCase):
    def test_size(self):
        mail = kim_mail(ANNA, BERT)
        self.assertIsNone(fault(mail, max_size=len(mail)))
        self.assertEqual(fault(mail, max_size=len(mail) - 1), Fault.TOO_LARGE)

    def test_an_oversized_mail_is_still_counted_and_its_header_read(self):
        mail = kim_mail(ANNA, BERT)
        check = fed(in_blocks(mail, 7), max_size=10)
        self.assertTrue(check.doomed)
        self.assertEqual(check.finish().cause, "the mail is larger than 10 bytes")
        self.assertEqual((check.size, check.headers.get("From")), (len(mail), ANNA))

    def test_an_oversized_header_keeps_the_whole_fields_that_fit(self):
        fields = [b"X-KIM-Fehlermeldung: 4001\r\n", b"Long: a\r\n b\r\n", b"Last: c\r\n"]
        header = b"".join(fields)
        self.assertIsNone(fault(header + b"\r\ntext\r\n", max_header_size=len(header)))
        for limit in range(len(header)):
            check = fed(in_blocks(header + b"\r\ntext\r\n", 3), max_header_size=limit)
            cause = f"the header is larger than {limit} bytes"
            self.assertEqual(check.finish(), Violation(Fault.TOO_LARGE, cause))
            starts = (b"".join(fields[:count]) for count in (2, 1, 0))
            self.assertEqual(check.headers.raw, next(s for s in starts if len(s) <= limit))

    def test_doomed_as_soon_as_the_fault_shows(self):
        self.assertFalse(fed([kim_mail(ANNA, BERT)[:-100]]).doomed)
        self.assertTrue(fed([kim_header(ANNA, BERT, {"Subject": "Hallo"})]).doomed)
        self.assertTrue(fed([kim_header(ANNA, BERT), b"AAAA\r\n"]).doomed)

    def test_memory_does_not_grow_with_the_mail(self):
        total = 30 * 2**20
        tracemalloc.start()
        self.addCleanup(tracemalloc.stop)
        check = fed(big_kim_mail(ANNA, BERT, total))
        self.assertIsNone(check.finish())
        self.assertLess(tracemalloc.get_traced_memory()[1], 2**20)
        self.assertIn(total - check.size, range(300))


class CuttingTests(SynchronousTestCase):
    @settings(max_examples=400)
    @given(
        ber=st.booleans(),
        cms_damage=st.lists(st.tuples(st.integers(0, 3000), st.integers(0, 255)), max_size=3),
        mail_damage=st.lists(
            st.tuples(st.integers(0, 5000), st.sampled_from([b"=", b"!", b"A", b" ", b"\r\n"])),
            max_size=2,
        ),
        positions=st.lists(st.integers(0, 5000)),
    )
    def test_the_verdict_does_not_depend_on_it(self, ber, cms_damage, mail_damage, positions):
        body = bytearray(cms(bytes(2100), ANNA, ber=ber))
        for position, value in cms_damage:
            body[position % len(body)] = value
        mail = kim_header(ANNA, BERT, {"Date": None, "Message-ID": None}) + base64_lines(body)
        for position, damage in mail_damage:
            mail = normalise_line_ends(mail[:position] + damage + mail[position:])
        whole = fed([mail])
        for blocks in (cut_at(mail, positions), in_blocks(mail, 13)):
            check = fed(blocks)
            doomed = check.doomed
            self.assertEqual((check.finish(), check.headers), (whole.finish(), whole.headers))
            self.assertFalse(doomed and whole.finish() is None)
