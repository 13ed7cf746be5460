import email
import email.policy

from hypothesis import given
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from kimfd.accounts.address import Address
from kimfd.mail.dsn import Action, Outcome, render_report
from kimfd.mail.envelope import Envelope, Recipient
from kimfd.mail.headers import Headers
from kimfd.mail.profile import Fault, ProfileCheck
from tests.support.mails import kim_mail

ANNA, BERT, CARL = "anna@a.kim.telematik", "bert@b.kim.telematik", "Carl@b.kim.telematik"
ARRIVED = 1772697781
MAIL = kim_mail(ANNA, BERT, headers={"Message-ID": "<outer@a>"})


def outcome(action=Action.FAILED, status="5.1.1", address=BERT, orcpt=None, **details):
    return Outcome(Recipient(Address(address), orcpt=orcpt), action, status, **details)


def render(*outcomes, mail=MAIL, sender=ANNA, envid=None, fault=None):
    return render_report(
        envelope=Envelope(sender and Address(sender), ret="FULL", envid=envid),
        headers=Headers.parse(mail),
        arrived_at=ARRIVED,
        outcomes=outcomes,
        host="mail.b.kim.telematik",
        postmaster="postmaster@b.kim.telematik",
        now=ARRIVED + 60,
        fault=fault,
    )


def parse(report):
    return email.message_from_bytes(report, policy=email.policy.default)


def text(report):
    return " ".join(parse(report).get_payload(0).get_content().split())


def blocks(report):
    return [dict(block.raw_items()) for block in parse(report).get_payload(1).get_payload()]


def quoted(report):
    return parse(report).get_payload(2).get_payload(decode=True)


class ReportTests(SynchronousTestCase):
    def assert_well_formed(self, report):
        self.assertRegex(report, rb"\A([\t -~]{0,998}\r\n)+\Z")
        message = parse(report)
        self.assertEqual([part.defects for part in message.walk() if part.defects], [])
        self.assertEqual(
            [part.get_content_type() for part in message.iter_parts()],
            ["text/plain", "message/delivery-status", "text/rfc822-headers"],
        )

    def test_header(self):
        report = render(outcome())
        self.assert_well_formed(report)
        message = parse(report)
        for name, value in {
            "From": "postmaster@b.kim.telematik",
            "To": ANNA,
            "Date": "Thu, 05 Mar 2026 08:04:01 +0000",
            "In-Reply-To": "<outer@a>",
            "References": "<outer@a>",
            "Auto-Submitted": "auto-replied",
            "X-KIM-Fehlermeldung": None,
            "X-KOM-LE-Version": None,
        }.items():
            self.assertEqual(message[name], value, name)
        self.assertNotEqual(message["Message-ID"], parse(render(outcome()))["Message-ID"])

    def test_one_block_for_each_recipient(self):
        delayed = outcome(
            Action.DELAYED,
            "4.3.2",
            CARL,
            diagnostic="451-4.3.2 Busy\r\n451 4.3.2 Later",
            remote_host="mx.b.kim.telematik",
            retry_until=ARRIVED + 7200,
        )
        report = render(outcome(Action.DELIVERED, "2.0.0", orcpt="rfc822;b@b"), delayed, envid="7")
        self.assertEqual(
            blocks(report),
            [
                {
                    "Original-Envelope-Id": "7",
                    "Reporting-MTA": "dns; mail.b.kim.telematik",
                    "Arrival-Date": "Thu, 05 Mar 2026 08:03:01 +0000",
                },
                {
                    "Original-Recipient": "rfc822;b@b",
                    "Final-Recipient": f"rfc822; {BERT}",
                    "Action": "delivered",
                    "Status": "2.0.0",
                },
                {
                    "Final-Recipient": f"rfc822; {CARL}",
                    "Action": "delayed",
                    "Status": "4.3.2",
                    "Remote-MTA": "dns; mx.b.kim.telematik",
                    "Diagnostic-Code": "smtp; 451-4.3.2 Busy 451 4.3.2 Later",
                    "Will-Retry-Until": "Thu, 05 Mar 2026 10:03:01 +0000",
                },
            ],
        )
        self.assertEqual(parse(report)["Subject"], "Zustellung der KIM-Nachricht verzögert")

    def test_quotes_the_header_and_none_of_the_body(self):
        header, _, body = MAIL.partition(b"\r\n\r\n")
        report = render(outcome())
        self.assertEqual(quoted(report), header + b"\r\n")
        self.assertNotIn(body[:20], report)

    def test_mail_without_a_header(self):
        report = render(outcome(), mail=b"Der Befund\r\n")
        self.assert_well_formed(report)
        self.assertEqual((quoted(report), parse(report)["In-Reply-To"]), (b"", None))

    def test_advice_for_each_outcome(self):
        for action, status, phrase in (
            (Action.DELIVERED, "2.0.0", "zur Abholung bereit"),
            (Action.RELAYED, "2.0.0", "nicht bestätigen"),
            (Action.DELAYED, "4.4.7", "nicht erneut"),
            (Action.FAILED, "5.1.1", "unbekannt"),
            (Action.FAILED, "5.1.2", "Domain"),
            (Action.FAILED, "5.1.6", "abgemeldet"),
            (Action.FAILED, "5.3.0", "abgebrochen"),
            (Action.FAILED, "5.3.4", "zu groß"),
            (Action.FAILED, "5.4.6", "im Kreis"),
            (Action.FAILED, "4.4.7", "kein weiterer Versuch"),
            (Action.FAILED, "5.4.7", "kein weiterer Versuch"),
            (Action.FAILED, "5.6.0", "S/MIME-Profil"),
            (Action.FAILED, "5.7.999", "an Ihren KIM-Anbieter"),
        ):
            self.assertRegex(text(render(outcome(action, status))), f"Empfänger: {BERT} .*{phrase}")

    def test_each_fault_has_its_code_and_its_own_advice(self):
        advice = set()
        for fault in Fault:
            report = render(outcome(status="5.6.0"), fault=fault)
            self.assertEqual(parse(report)["X-KIM-Fehlermeldung"], fault.value)
            advice.add(text(report).partition("Empfänger:")[2])
        self.assertEqual(len(advice), len(Fault))

    def test_another_fachdienst_accepts_it(self):
        check = ProfileCheck(
            max_size=2**20, max_header_size=2**16, from_provider=True, null_sender=True
        )
        check.feed(render(outcome(), fault=Fault.SUBJECT))
        self.assertIsNone(check.finish())

    def test_needs_a_sender_and_a_recipient(self):
        self.assertRaises(ValueError, render, outcome(), sender=None)
        self.assertRaises(ValueError, render)

    @given(st.lists(st.sampled_from([*"\r\n\0\t\x85\udcffä=-", "Action: x", "x" * 999])))
    def test_foreign_text_stays_in_its_field(self, pieces):
        foreign = "x" + "".join(pieces)
        mail = b"Message-ID: " + foreign.encode("utf-8", "surrogateescape")
        hostile = outcome(status=foreign, orcpt=foreign, diagnostic=foreign, remote_host=foreign)
        report = render(hostile, mail=mail, envid=foreign)
        self.assert_well_formed(report)
        message, recipient = parse(report).get_payload(1).get_payload()
        self.assertEqual((len(message), len(recipient)), (3, 6))
        self.assertEqual((recipient["Action"], recipient["Status"]), ("failed", "5.0.0"))
        self.assertEqual(quoted(report), Headers.parse(mail).raw)

    def test_the_largest_report_is_small(self):
        long = "=" * 10_000
        address = f"{'a' * 64}@{'b.' * 88}kim.telematik"
        worst = outcome(address=address, orcpt=long, diagnostic=long, remote_host=long)
        report = render(*[worst] * 100, mail=b"A: " + b"\xff" * 2**16, envid=long)
        self.assert_well_formed(report)
        self.assertLess(len(report), 400 * 2**10)
