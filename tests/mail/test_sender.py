import email
import email.policy

from hypothesis import given, settings
from hypothesis import strategies as st
from twisted.trial.unittest import SynchronousTestCase

from kimfd.accounts.address import Address, Domains
from kimfd.mail.envelope import Envelope, Recipient
from kimfd.mail.headers import Headers
from kimfd.mail.sender import forged_sender

ANNA, BERT = "anna@a.kim.telematik", "bert@b.kim.telematik"
MALFORMED = "the From header is not a well-formed address list"


def cause(*fields, to=(BERT,), test_domains=False):
    envelope = Envelope(Address(ANNA), tuple(Recipient(Address(text)) for text in to))
    domains = Domains(frozenset({"a.kim.telematik"}), test_domains)
    return forged_sender(envelope, Headers.parse("\r\n".join(fields).encode()), domains)


class SenderTests(SynchronousTestCase):
    def test_real_spellings_pass(self):
        for value in (
            ANNA.upper(),
            f"<{ANNA}>",
            f"{ANNA} <{ANNA}>",
            f"Dr. med. Anna Müller-O'Neil <{ANNA}>",
            f'"Müller, Anna \\"Praxis\\" :-(" <{ANNA}>',
            f'"{ANNA}"\r\n\t<{ANNA}>',
            f"=?UTF-8?Q?M=C3=BCller_(Nord)?= =?UTF-8?B?w6Q=?= <{ANNA}>",
            f'{ANNA} (Praxis (Nord), "Anna\\))',
            f"{ANNA}, Anna <{ANNA}>,",
            f"Praxis: {ANNA};",
        ):
            self.assertIsNone(cause(f"From: {value}", f"Sender: {value}"), value)

    def test_from_is_required(self):
        self.assertEqual(cause(f"Sender: {ANNA}"), "the From header is missing")

    def test_every_from_and_sender_address_must_match(self):
        for name in ("From", "Sender"):
            for value in (
                BERT,
                "",
                "Praxis:;",
                "anna@example.com",
                f"{ANNA}, {BERT}",
                f'"{ANNA}" <{BERT}>',
                f"{BERT} ({ANNA})",
                f"Praxis: {ANNA}, {BERT};",
                ANNA.replace("k", "\N{KELVIN SIGN}"),
            ):
                self.assertEqual(
                    cause(f"From: {ANNA}", f"{name}: {value}"),
                    f"the {name} header does not match MAIL FROM",
                    value,
                )

    def test_ambiguous_lists_are_refused(self):
        for value in (
            f"{BERT} <{ANNA}>",
            f"<{ANNA}> <{BERT}>",
            f"<{ANNA}> {BERT}",
            f"{ANNA}; {BERT}",
            f"Müller, Anna <{ANNA}>",
            f'"open <{ANNA}>',
            f"{ANNA} (open",
            f") <{ANNA}>",
            f"<{ANNA}",
            f"<@b.kim.telematik:{ANNA}>",
            f"\0 <{ANNA}>",
            f'=?utf-8?q?"?= <{BERT}> =?utf-8?q?"?= <{ANNA}>',
            f"=?utf-8?q?(?= <{BERT}> =?utf-8?q?)?= <{ANNA}>",
            "(" * 8000,
            f"{'x' * 60_000} <{ANNA}>",
        ):
            self.assertEqual(cause(f"From: {value}"), MALFORMED, value[:80])

    def test_deep_comments_do_not_recurse(self):
        self.assertIsNone(cause(f"From: {ANNA} {'(' * 4000}{')' * 4000}"))

    def test_reply_to_stays_inside_the_ti(self):
        own = f"From: {ANNA}"
        self.assertIsNone(cause(own, f"Reply-To: Bert <{BERT}>, {ANNA}", "Reply-To:"))
        self.assertIsNone(cause(own, f"Reply-To: {BERT}-test", test_domains=True))
        for value in ("x@example.com", f"{BERT}, x@example.com", f"{BERT}-test", f"{BERT}.com"):
            self.assertEqual(
                cause(own, f"Reply-To: {BERT}", f"Reply-To: {value}"),
                "the Reply-To header names an address outside the TI",
            )

    def test_only_mail_to_oneself_alone_is_exempt(self):
        self.assertIsNone(cause(f"From: {BERT}", "Reply-To: x@example.com", to=[ANNA.upper()]))
        self.assertIsNotNone(cause(f"From: {BERT}", to=[ANNA, BERT]))

    @settings(max_examples=500)
    @given(st.lists(st.sampled_from([*'"()\\,:; x', f"<{BERT}>", "=?utf-8?q?", "?="]), max_size=8))
    def test_the_standard_library_finds_no_other_sender_in_what_passes(self, pieces):
        field = f"From: {''.join(pieces)} <{ANNA}>"
        if cause(field) is None:
            found = email.message_from_string(field, policy=email.policy.default)["From"]
            self.assertNotIn(BERT, [address.addr_spec for address in found.addresses])
