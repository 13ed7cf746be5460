import email
import email.policy
import subprocess
from datetime import UTC, datetime
from pathlib import Path
from typing import ClassVar

from asn1crypto import cms, core
from twisted.trial.unittest import SynchronousTestCase

from kimfd.pki.identity import Identity
from kimfd.pki.issuer import KeyType
from kimfd.pki.oids import RECIPIENT_EMAILS
from kimfd.pki.profiles import C_HCI_AUT
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.sample import LETTER, sample_mail
from tests.support.needs import program, shared

SENDER, RECIPIENT = "praxis@a.kim.telematik", "apotheke@a.kim.telematik"


class RecipientEmail(core.Sequence):
    _fields: ClassVar = [("address", core.IA5String), ("certificate", cms.IssuerAndSerialNumber)]


def parse(data):
    return email.message_from_bytes(data, policy=email.policy.default)


def envelope(mail):
    return cms.ContentInfo.load(parse(mail).get_content())["content"]


def openssl_cms(*arguments, data):
    result = subprocess.run(
        [program("openssl"), "cms", *arguments], input=data, capture_output=True
    )
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout


class SampleMailTests(SynchronousTestCase):
    def setUp(self):
        self.pki = SandboxPKI(Path(self.mktemp()))
        self.files = [
            self.pki.identity(name, C_HCI_AUT, KeyType.RSA, common_name=name)
            for name in (SENDER, RECIPIENT)
        ]
        self.cards = [Identity.load(files) for files in self.files]
        self.mail = sample_mail(SENDER, self.cards[0], RECIPIENT, self.cards[1], datetime.now(UTC))

    def test_openssl_decrypts_with_either_key_and_verifies_the_letter(self):
        # OpenSSL 3.0.19 expects unauthAttrs under tag [3], not RFC 5083's [2], and so parses no
        # valid KIM mail (openssl/openssl#26101). The MAC does not cover them, so they can go.
        info = cms.ContentInfo.load(parse(self.mail).get_content())
        del info["content"]["unauth_attrs"]
        decrypt = ["-decrypt", "-inform", "DER"]
        [signed] = {
            openssl_cms(*decrypt, "-inkey", files.key, *recipient, data=info.dump())
            for files in self.files
            for recipient in ([], ["-recip", files.cert])
        }
        self.assertEqual(parse(signed).get_param("smime-type"), "signed-data")

        # openssl reads no binary MIME body, and does not expect an AUT certificate to sign mail.
        options = ["-inform", "DER", "-purpose", "any", "-CAfile", self.pki.ca_bundle]
        content = signed.partition(b"\r\n\r\n")[2]
        wrapped = parse(openssl_cms("-verify", "-no-CApath", *options, data=content))

        self.assertEqual(wrapped.get_content_type(), "message/rfc822")
        letter = wrapped.get_content()
        self.assertEqual(letter.get_content().splitlines(), LETTER.splitlines())
        for name in ("Date", "From", "To", "Message-ID", "X-KIM-Dienstkennung"):
            self.assertEqual(letter[name], parse(self.mail)[name])

    def test_it_is_built_like_gematiks_sample(self):
        real = shared("kim/data/mail/smime-profil/inputEmail.txt.05.encryptedwrap").read_bytes()
        self.assertEqual(self.traits(self.mail), self.traits(real))
        self.assertNotRegex(self.mail, rb"[^\r]\n|[^\n]\Z")

    def traits(self, mail):
        headers, content = parse(mail), envelope(mail)
        return (
            set(headers) - {"Reply-To"},
            [headers[name] for name in ("Subject", "X-KOM-LE-Version", "Content-Type")],
            content["version"].native,
            [info.chosen["key_encryption_algorithm"].native for info in content["recipient_infos"]],
            content["auth_encrypted_content_info"]["content_encryption_algorithm"][0].native,
            len(content["mac"].native),
        )

    def test_recipient_emails_tie_each_address_to_its_card(self):
        [attribute] = envelope(self.mail)["unauth_attrs"]
        self.assertEqual(attribute["type"].dotted, RECIPIENT_EMAILS)
        pairs = [RecipientEmail.load(value.dump()).native for value in attribute["values"]]
        self.assertEqual(
            {pair["address"]: pair["certificate"]["serial_number"] for pair in pairs},
            {
                SENDER: self.cards[0].certificate.serial_number,
                RECIPIENT: self.cards[1].certificate.serial_number,
            },
        )
