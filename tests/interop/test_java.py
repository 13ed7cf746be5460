"""The stack of real client modules: commons-net, JavaMail and Bouncy Castle."""

import base64
import email
import email.policy
import hashlib
import json
import os
import tempfile
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from kimfd.pki.certificates import read_certificates
from kimfd.sandbox.sample import SUBJECT
from tests.interop.jvm import PIN, JavaError, java, key_store
from tests.interop.stage import ClientCase, soon
from tests.support.clients import without_trace
from tests.support.hosts import PASSWORD
from tests.support.reports import report_fields
from tests.support.web import b64

# With OpenKIM's flaws: an empty Status, and no blank line between the groups of fields.
ERROR_MAIL = """\
From: {address}
To: {address}
Subject: Befund
X-KIM-Fehlermeldung: 4004
Content-Type: multipart/report; report-type=delivery-status; boundary=b

--b
Content-Type: message/delivery-status

Reporting-MTA: dns; module
Final-Recipient: rfc822; x@b.kim.telematik
Action: failed
Status:
--b--
"""


def parse(file):
    return email.message_from_bytes(file.read_bytes(), policy=email.policy.default)


def serial(account):
    return str(read_certificates(Path(account["card"]["cert"]))[0].serial_number)


def login(account):
    return {"user": account["address"], "password": account["password"]}


class JavaCase(ClientCase):
    def tls(self, kind="rsa"):
        module = key_store(self.manifest["client_module"][kind])
        return {"ca": self.manifest["ca"], "module": module, "brainpool": kind == "ecc"}

    def send(self, library, tls, sender, recipient, file, **more):
        route = {"port": self.a["ports"]["smtps"], "to": recipient["address"]}
        return java(f"send_{library}", file=file, **route, **tls, **login(sender), **more)

    def fetch(self, tls, provider, account):
        into, port = Path(tempfile.mkdtemp(dir=self.folder)), provider["ports"]["pop3s"]
        self.dialogue = java("fetch", port=port, into=into, **tls, **login(account))["dialogue"]
        return list(into.iterdir())

    def decrypt(self, file, reader, author):
        into = self.folder / "decrypted"
        opened = java("decrypt", file=file, into=into, card=key_store(reader["card"]))
        self.assertEqual(opened["signer"], serial(author))
        return parse(into)

    def url(self, service, provider):
        port = self.manifest["dns"]["port"]
        found = java("discover", port=port, service=service, domain=provider["domain"])
        self.assertEqual(found["address"], "127.0.0.1")
        return "https://{address}:{port}".format(**found)

    def manage(self, card, path, secret, body, version="v2.2"):
        token = java("token", card=key_store(card))["token"]
        return java(
            "http",
            url=f"{self.url('_accmgr', self.a)}/AccountMgmt/{version}/account{path}",
            headers=[f"Authorization: Bearer {token}", secret],
            json=json.dumps(body),
            ca=self.manifest["ca"],
        )

    def expect(self, status, answer):
        self.assertEqual(int(answer["status"]), status, answer)
        return json.loads(answer.get("body") or "{}")


class MailTests(JavaCase):
    def test_openkims_dialogues_with_an_rsa_certificate(self):
        self.check_dialogues("rsa", "RSA", "TLS_ECDHE_RSA_")

    def test_openkims_dialogues_with_a_brainpool_certificate(self):
        self.check_dialogues("ecc", "EC", "TLS_ECDHE_ECDSA_")

    def check_dialogues(self, kind, algorithm, suite):
        tls, (sender, recipient) = self.tls(kind), self.a["accounts"][:2]
        sent = self.send("commons_net", tls, sender, recipient, self.sample)
        self.assertEqual((sent["reply"][:3], sent["shown"]), ("250", algorithm))
        self.assertIn(suite, sent["suite"])
        [mail] = self.fetch(tls, self.a, recipient)
        for command in ("CAPA", "STAT", "TOP 1 0", "LIST 1", "UIDL 1", "RETR 1", "DELE 1", "QUIT"):
            self.assertIn(command, self.dialogue.splitlines())
        self.assertEqual(without_trace(mail.read_bytes()), self.sample.read_bytes())
        self.assertEqual(self.decrypt(mail, recipient, sender)["Subject"], SUBJECT)
        self.assertEqual(self.fetch(tls, self.a, recipient), [])

    def test_javamail_asks_for_the_full_mail_back_and_gets_its_headers(self):
        tls, sender, nobody = self.tls(), self.a["accounts"][0], {"address": "x@b.kim.telematik"}
        sent = self.send("javamail", tls, sender, nobody, self.sample, notify="FAILURE,DELAY")
        self.assertRegex(sent["dialogue"], r"(?s)RET=FULL.*NOTIFY=FAILURE,DELAY")
        [report] = soon(lambda: self.fetch(tls, self.a, sender))
        self.assertEqual(report_fields(report.read_bytes())["action"], "failed")
        self.assertEqual(parse(report).get_payload()[-1].get_content_type(), "text/rfc822-headers")

    def test_a_plain_mail_is_refused_and_the_session_goes_on(self):
        tls, (sender, recipient) = self.tls(), self.a["accounts"][2:4]
        plain = self.folder / "plain"
        plain.write_text(f"From: {sender['address']}\nSubject: Befund\n\nunverschluesselt\n")
        self.assertEqual(
            self.send("commons_net", tls, sender, recipient, plain)["reply"][:3], "554"
        )
        [report] = self.fetch(tls, self.a, sender)
        self.assertIn("X-KIM-Fehlermeldung", parse(report))
        self.assertEqual(self.fetch(tls, self.a, recipient), [])

    def test_an_error_mail_goes_over_a_second_login_in_the_middle_of_a_transaction(self):
        tls, (sender, recipient) = self.tls(), self.a["accounts"][:2]
        report = self.folder / "report"
        report.write_text(ERROR_MAIL.format(**sender), newline="\r\n")
        self.send("commons_net", tls, sender, recipient, self.sample, error_mail=report)
        for account, sent in (sender, report), (recipient, self.sample):
            [mail] = self.fetch(tls, self.a, account)
            self.assertEqual(without_trace(mail.read_bytes()), sent.read_bytes())

    def test_bad_certificates_and_passwords_are_named(self):
        account = self.a["accounts"][4]
        for kind in ("expired", "revoked"):
            error = self.assertRaises(JavaError, self.fetch, self.tls(kind), self.a, account)
            self.assertIn(f"certificate_{kind}", str(error))
        wrong = {**account, "password": "wrong"}
        error = self.assertRaises(JavaError, self.fetch, self.tls(), self.a, wrong)
        self.assertIn("AuthenticationFailedException", str(error))


class CertificateTests(JavaCase):
    def test_a_file_without_a_password_opens_with_the_empty_one(self):
        account, module = self.a["accounts"][6], self.folder / "module.p12"
        path, secret = f"/{account['address']}/cert", f"password: {b64(account['password'])}"
        answer = self.manage(account["card"], path, secret, {"commonName": "Labor"}, "v2.4")
        module.write_bytes(base64.b64decode(self.expect(200, answer)["file"]))
        tls = {"ca": self.manifest["ca"], "module": module, "pin": ""}
        self.assertEqual(self.fetch(tls, self.a, account), [])


class KASTests(JavaCase):
    def test_chunked_upload_with_a_brainpool_certificate(self):
        tls, file, into = self.tls("ecc"), self.folder / "up", self.folder / "down"
        file.write_bytes(os.urandom(300_000))
        readers = [account["address"] for account in self.a["accounts"][:2]]
        answer = java(
            "upload",
            url=self.url("_kas", self.b) + "/attachments/v2.3/attachment",
            message_id="<1@b>",
            recipients=readers,
            file=file,
            framing="chunked",
            **tls,
            **login(self.b["accounts"][1]),
        )
        link = self.expect(201, answer)["sharedLink"]
        self.expect(
            200, java("http", url=link, headers=f"recipient: {readers[1]}", into=into, **tls)
        )
        self.assertEqual(into.read_bytes(), file.read_bytes())
        self.expect(403, java("http", url=link, headers="recipient: x@a.kim.telematik", **tls))


class ExchangeTests(JavaCase):
    """KIM 1.5, from a newcomer at provider a to a practice at provider b."""

    def test_a_large_mail_from_registration_to_download(self):
        sender, recipient = self.register(), self.b["accounts"][0]
        tls = self.get_certificate(sender)
        scan = os.urandom(12 * 2**20)
        letter = self.letter(sender, recipient)
        letter.add_attachment(scan, "application", "dicom", filename="MRT.dcm")
        whole = letter.as_bytes()
        before = self.limits(tls, sender)
        self.assertTrue(15 * 2**20 < len(whole) < before["maxMailSize"])

        reference, stored = self.upload(tls, sender, recipient, letter["Message-ID"], whole)
        self.assertEqual(before["remainQuota"] - self.limits(tls, sender)["remainQuota"], stored)
        sealed = self.seal(sender, recipient, reference)
        self.assertEqual(
            self.send("commons_net", tls, sender, recipient, sealed)["reply"][:3], "250"
        )

        theirs = self.tls("ecc")
        [mail] = soon(lambda: self.fetch(theirs, self.b, recipient))
        self.assertTrue(mail.read_bytes().endswith(sealed.read_bytes()))
        opened = self.decrypt(mail, recipient, sender)
        self.assertEqual(opened.get_content_disposition(), "x-kas")
        fetched = self.download(theirs, recipient, json.loads(opened.get_content()))
        self.assertTrue(fetched == whole, "the mail has changed on its way")

    def register(self):
        voucher, address = self.a["voucher"], f"dr.neu@{self.a['domain']}"
        body = {"referenceID": voucher["reference_id"], "kimVersion": "1.5"}
        body |= {"username": address, "password": PASSWORD}
        secret = f"iniPassword: {voucher['initial_password']}"
        self.expect(204, self.manage(voucher["card"], "", secret, body))
        return {"address": address, "password": PASSWORD, "card": voucher["card"]}

    def get_certificate(self, account):
        wish = {"commonName": "Empfang", "certPassword": b64(PIN)}
        path, module = f"/{account['address']}/cert", self.folder / "module.p12"
        answer = self.manage(account["card"], path, f"password: {PASSWORD}", wish)
        module.write_bytes(base64.b64decode(self.expect(200, answer)["file"]))
        return {"ca": self.manifest["ca"], "module": module}

    def limits(self, tls, account):
        url = f"{self.url('_accmgr', self.a)}/AccountLimit/v1.0/limit"
        return self.expect(200, java("http", url=url, **tls, **login(account)))

    def letter(self, sender, recipient):
        letter = EmailMessage(email.policy.SMTP)
        letter["From"], letter["To"] = sender["address"], recipient["address"]
        letter["Date"], letter["Message-ID"] = formatdate(), make_msgid(domain=self.a["domain"])
        letter["Subject"] = "Überweisung"
        return letter

    def upload(self, tls, sender, recipient, message_id, content):
        key, nonce, file = AESGCM.generate_key(256), os.urandom(12), self.folder / "up"
        stored = file.write_bytes(nonce + AESGCM(key).encrypt(nonce, content, None))
        answer = java(
            "upload",
            url=self.url("_kas", self.a) + "/attachments/v2.2/attachment/",
            recipients=f"Praxis <{recipient['address']}>",
            message_id=message_id,
            file=file,
            framing="length",
            **tls,
            **login(sender),
        )
        reference = {
            "link": self.expect(201, answer)["sharedLink"],
            "k": base64.b64encode(key).decode(),
            "hash": base64.b64encode(hashlib.sha256(content).digest()).decode(),
            "size": len(content),
        }
        return reference, stored

    def seal(self, sender, recipient, reference):
        letter, file, into = self.letter(sender, recipient), self.folder / "in", self.folder / "out"
        letter.set_content(json.dumps(reference), disposition="inline")
        letter.replace_header("Content-Disposition", "x-kas")
        file.write_bytes(letter.as_bytes())
        readers = [f"{each['address']} {each['card']['cert']}" for each in (sender, recipient)]
        java("encrypt", file=file, into=into, readers=readers, card=key_store(sender["card"]))
        return into

    def download(self, tls, recipient, reference):
        into, reader = self.folder / "down", f"recipient: {recipient['address']}"
        self.expect(200, java("http", url=reference["link"], headers=reader, into=into, **tls))
        sealed = into.read_bytes()
        return AESGCM(base64.b64decode(reference["k"])).decrypt(sealed[:12], sealed[12:], None)
