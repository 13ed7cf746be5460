"""What `openssl` meets at a running sandbox."""

import subprocess
from pathlib import Path

import tomlkit
from twisted.trial.unittest import TestCase

from tests.support.hosts import scratch
from tests.support.needs import program
from tests.support.sandboxes import SandboxProcess, kimfd

REVOKED, EXPIRED, UNKNOWN = 44, 45, 46


def openssl(*arguments, stdin=""):
    return subprocess.run(
        [program("openssl"), *map(str, arguments)],
        input=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=60,
    ).stdout


class HandshakeTests(TestCase):
    def setUp(self):
        self.folder = scratch(self)
        self.sandbox = SandboxProcess(self, self.folder)
        self.modules = self.sandbox.manifest["client_module"]

    def connect(self, name, *options, provider=0, port="smtps"):
        return openssl(
            *("s_client", "-tls1_2", "-groups", "brainpoolP256r1:P-256", "-state", "-ign_eof"),
            *("-connect", f"127.0.0.1:{self.sandbox.providers[provider]['ports'][port]}"),
            *("-CAfile", self.sandbox.manifest["ca"], "-verify_return_error", "-crlf"),
            *("-cert", self.modules[name]["cert"], "-key", self.modules[name]["key"], *options),
            stdin="QUIT\n",
        )

    def assertAccepted(self, output):
        self.assertIn("read finished", output)
        self.assertRegex(output, r"(?m)^(220|\+OK) ")

    def assertAlert(self, output, alert):
        self.assertIn(f"SSL alert number {alert}", output)
        self.assertNotIn("read finished", output)

    def command(self, name, *arguments):
        result = kimfd("sandbox", name, self.sandbox.folder, *arguments)
        self.assertEqual(result.returncode, 0, result.stderr)

    def test_each_identity_gets_its_verdict_inside_the_handshake(self):
        for where in ({"provider": 0, "port": "smtps"}, {"provider": 1, "port": "pop3s"}):
            for name in ("rsa", "ecc", "p256"):
                self.assertAccepted(self.connect(name, **where))
            self.assertAlert(self.connect("expired", **where), EXPIRED)
            self.assertAlert(self.connect("revoked", **where), REVOKED)
        self.assertIn("1047 CERT_REVOKED", self.sandbox.output())

    def test_openssl_verifies_the_responder_under_both_cas(self):
        ca, trust = self.sandbox.manifest["ca"], self.sandbox.manifest["trust"]
        for issuer, file, status in [
            (ca, self.modules["ecc"]["cert"], "good"),
            (ca, self.modules["revoked"]["cert"], "revoked"),
            (trust["anchor"], Path(trust["anchor"]).with_name("tsl-signer.cert.pem"), "good"),
        ]:
            options = ["-CAfile", issuer, "-issuer", issuer, "-cert", file]
            output = openssl("ocsp", *options, "-url", trust["ocsp_url"])
            self.assertIn("Response verify OK", output)
            self.assertIn(f"{file}: {status}", output)

    def test_the_commands_change_the_next_handshake_be_it_full_or_resumed(self):
        session, file = self.folder / "session.pem", self.modules["rsa"]["cert"]
        self.assertAccepted(self.connect("rsa", "-sess_out", session))
        for change, undo, alert in [
            (("revoke", file), ("revoke", file, "--undo"), REVOKED),
            (("ocsp", "down"), ("ocsp", "up"), UNKNOWN),
        ]:
            self.command(*change)
            self.assertAlert(self.connect("rsa"), alert)
            refused = self.connect("rsa", "-sess_in", session)
            self.assertAlert(refused, alert)
            self.assertNotIn("write client certificate", refused)
            self.command(*undo)
            resumed = self.connect("rsa", "-sess_in", session)
            self.assertAccepted(resumed)
            self.assertIn("Reused, TLSv1.2", resumed)

    def test_a_restart_keeps_revocations_and_settings_and_brings_the_responder_up(self):
        self.command("revoke", self.modules["ecc"]["cert"])
        self.command("ocsp", "down")
        self.sandbox.stop()
        file = Path(self.sandbox.providers[0]["config"])
        config = tomlkit.parse(file.read_text())
        self.assertEqual(config["verifiers"]["tsl"]["ocsp_grace_period"], "0s")
        config["verifiers"]["tsl"]["ocsp_grace_period"] = "5m"
        config["verifiers"]["ca-file"] = {"file": self.sandbox.manifest["ca"]}
        file.write_text(tomlkit.dumps(config))

        self.sandbox = SandboxProcess(self, self.folder)
        self.assertAccepted(self.connect("rsa"))
        self.assertAlert(self.connect("ecc"), REVOKED)
        verifiers = tomlkit.parse(file.read_text())["verifiers"]
        self.assertEqual(list(verifiers), ["tsl", "ca-file"])
        self.assertEqual(verifiers["tsl"]["ocsp_grace_period"], "5m")
