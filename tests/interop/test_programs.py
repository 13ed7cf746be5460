"""curl (OpenSSL), swaks (Net::SSLeay) and mpop (GnuTLS)."""

import subprocess
import tempfile
from pathlib import Path

from tests.interop.stage import ClientCase, soon
from tests.support import needs
from tests.support.clients import without_trace


class ProgramTests(ClientCase):
    def setUp(self):
        super().setUp()
        self.sender, self.recipient = self.a["accounts"][0], self.a["accounts"][5]

    def program(self, name, *arguments, status=0):
        result = subprocess.run(
            [needs.program(name), *map(str, arguments)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env={"HOME": str(self.folder), "LC_ALL": "C"},  # no proxy, no settings of the user's
            timeout=60,
        )
        self.assertEqual(result.returncode, status, result.stdout + result.stderr)
        return result

    def curl(self, kind, account, *arguments, status=0):
        module = self.manifest["client_module"][kind]
        return self.program(
            *("curl", "-sS", "--cacert", self.manifest["ca"]),
            *("--cert", module["cert"], "--key", module["key"]),
            *(("--curves", "brainpoolP256r1:P-256") if kind == "ecc" else ()),
            *("--user", "{address}:{password}".format(**account), *arguments),
            status=status,
        )

    def swaks(self, *options, to=None, status=0):
        if b"TLS supported" not in self.program("swaks", "--support").stdout:
            needs.missing("needs Net::SSLeay from the Debian package libnet-ssleay-perl")
        module, sender = self.manifest["client_module"]["rsa"], self.sender
        # swaks ends the last line itself.
        mail = self.folder / "mail"
        mail.write_bytes(self.sample.read_bytes().removesuffix(b"\r\n"))
        return self.program(
            *("swaks", "--server", "127.0.0.1", "--port", self.a["ports"]["smtps"]),
            *("--tls-on-connect", "--tls-verify", "--tls-ca-path", self.manifest["ca"]),
            *("--tls-cert", module["cert"], "--tls-key", module["key"], "--helo", "desk"),
            *("--auth-user", sender["address"], "--auth-password", sender["password"]),
            *("--from", sender["address"], "--to", to or self.recipient["address"]),
            *("--data", f"@{mail}", *options),
            status=status,
        ).stdout.decode()

    def mpop(self, *options, kind="rsa", provider=None):
        """The mails that are new to mpop, which ends their lines with LF."""
        provider = provider or self.a
        module, account = self.manifest["client_module"][kind], provider["accounts"][5]
        maildir = Path(tempfile.mkdtemp(dir=self.folder))
        for name in ("new", "cur", "tmp"):
            (maildir / name).mkdir()
        self.program(
            *("mpop", "--host=127.0.0.1", f"--port={provider['ports']['pop3s']}"),
            *("--tls=on", "--tls-starttls=off", f"--tls-trust-file={self.manifest['ca']}"),
            *(f"--tls-cert-file={module['cert']}", f"--tls-key-file={module['key']}"),
            *(f"--user={account['address']}", f"--passwordeval=echo {account['password']}"),
            *(f"--delivery=maildir,{maildir}", f"--uidls-file={self.folder / 'uidls'}"),
            *("--received-header=off", *options),
        )
        return [file.read_bytes().replace(b"\n", b"\r\n") for file in maildir.glob("new/*")]

    def assert_samples(self, mails, count):
        self.assertEqual(list(map(without_trace, mails)), count * [self.sample.read_bytes()])

    def test_curl_with_each_kind_of_key_and_each_login(self):
        smtp, pop3 = (f"{name}://127.0.0.1:{self.a['ports'][name]}/" for name in ("smtps", "pop3s"))
        envelope = ("--mail-from", self.sender["address"], "--mail-rcpt", self.recipient["address"])
        for kind, login in [
            ("rsa", ("--login-options", "AUTH=LOGIN")),
            ("ecc", ("--login-options", "AUTH=PLAIN")),
            ("p256", ("--login-options", "AUTH=PLAIN", "--sasl-ir")),
        ]:
            self.curl(kind, self.sender, *login, *envelope, "--upload-file", self.sample, smtp)
            mail = self.curl(kind, self.recipient, pop3 + "1").stdout
            listing = self.curl(kind, self.recipient, pop3).stdout
            self.curl(kind, self.recipient, "--request", "DELE", "--head", pop3 + "1")
            self.assert_samples([mail], 1)
            self.assertEqual(listing.split(), [b"1", b"%d" % len(mail)])

    def test_curl_is_told_of_a_revoked_certificate(self):
        url = f"smtps://127.0.0.1:{self.a['ports']['smtps']}"
        refused = self.curl("revoked", self.sender, url, status=35)
        self.assertIn(b"alert certificate revoked", refused.stderr)

    def test_swaks_sends_in_three_ways_and_mpop_fetches_in_a_pipeline(self):
        self.swaks("--auth", "LOGIN")
        self.swaks("--auth", "PLAIN")
        self.assertRegex(self.swaks("--auth", "PLAIN", "--pipeline"), r"RCPT TO:.*\n ~> DATA")
        self.assert_samples(self.mpop("--auth=user", "--pipelining=on"), 3)
        self.assertEqual(self.mpop("--auth=user", "--only-new=off"), [])

    def test_swaks_cannot_send_out_of_the_ti(self):
        dialogue = self.swaks("--auth", "PLAIN", to="someone@example.invalid", status=24)
        self.assertIn("<~* 550", dialogue)

    def test_mpop_knows_a_kept_mail_again_at_the_other_provider(self):
        def mpop(*options):
            return self.mpop("--auth=plain", *options, kind="p256", provider=self.b)

        self.swaks("--auth", "PLAIN", to=self.b["accounts"][5]["address"])
        [mail] = soon(lambda: mpop("--keep=on"))
        self.assertTrue(mail.endswith(self.sample.read_bytes()))
        self.assertEqual(mpop("--keep=on"), [])
        self.assertEqual(mpop("--only-new=off"), [mail])
