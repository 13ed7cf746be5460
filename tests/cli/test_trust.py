from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet.threads import deferToThread
from twisted.trial.unittest import TestCase

from kimfd.pki.certificates import read_certificates
from tests.support.hosts import HostCase, client_module, scratch
from tests.support.needs import shared
from tests.support.sandboxes import kimfd
from tests.support.trust import TrustWorld, certificate_of

THEN = "2025-08-01T12:00:00Z"


class OfflineTests(TestCase):
    """gematik's files name real hosts, so these never go online."""

    def check(self, command, file, *more, at=THEN, anchor="anchors/GEM.TSL-CA51.pem"):
        data = shared("pki", "data")
        if command == "check-cert":
            more = ("--tsl", data / "tsl/ecc_TSL_default.xml", "--profile", *more)
        options = ("--anchor", data / anchor, "--at", at, "--offline")
        result = kimfd(command, data / file, *options, *more)
        verdict = result.stdout.split()[-1]
        self.assertEqual(
            (result.returncode, result.stderr), ({"accepted": 0, "refused": 1}[verdict], "")
        )
        return " ".join(result.stdout.split())

    def test_an_accepted_certificate_in_pem_and_der(self):
        pem = shared("pki", "data", "certs", "smcb-aut_valid.pem")
        der = scratch(self) / "card.cer"
        der.write_bytes(read_certificates(pem)[0].public_bytes(Encoding.DER))
        for file in (pem, der):
            output = self.check("check-cert", file, "C.HCI.AUT", "--role", "1.2.276.0.76.4.52")
            self.assertRegex(output, "Telematik-ID: 1-2-Psycho-BabetteBeyer01 .*1039.* accepted$")

    def test_a_refusal_names_step_code_and_reason(self):
        for file, more, expected in [
            (
                "certs/cm-tls_expired.pem",
                (),
                "certificate: 1021 CERTIFICATE_NOT_VALID_TIME: expired",
            ),
            ("certs/cm-tls_default.pem", ("--role", "1.2.3"), "roles: the certificate lacks 1.2.3"),
            ("cases.tsv", (), "certificate: 1019 CERT_READ_ERROR"),
        ]:
            self.assertIn(
                f"FAILED {expected}", self.check("check-cert", file, "c.cm.tls-cs", *more)
            )

    def test_lists(self):
        default, late = "tsl/ecc_TSL_default.xml", "2025-08-24"
        for file, more, options, expected in [
            ("tsl/ecc_TSL_TAchange.xml", (), {}, "new anchor: .*TSL-CA52.* accepted$"),
            (default, (), {"at": late}, "FAILED trust list: 1009 VALIDITY_WARNING_2"),
            (default, ("--grace-period", "5d"), {"at": late}, "1008.* accepted$"),
            (default, (), {"anchor": "anchors/GEM.TSL-CA4.pem"}, "FAILED trust list: 1024"),
            (default, ("--tsl", shared("pki/data", default)), {}, "succession: the list in use"),
            (
                default,
                ("--tsl", shared("pki/data/tsl/ecc_TSL_TAchange.xml")),
                {},
                "FAILED succ.*1007",
            ),
            (default, (), {"anchor": "missing"}, "FAILED anchor: 1042"),
            ("cases.tsv", (), {}, "FAILED trust list: 1011"),
        ]:
            self.assertRegex(self.check("check-tsl", file, *more, **options), expected)


class OnlineTests(HostCase):
    async def test_both_commands_ask_the_responder(self):
        world = TrustWorld(self)
        files = world.settings()
        cert = ("check-cert", client_module().cert, "--profile", "C.CM.TLS-CS", "--tsl")
        for command, subject in [
            (cert, certificate_of(client_module())),
            (("check-tsl",), world.anchor.signer.certificate),
        ]:
            for revoked, expected in ((False, "OCSP: +good"), (True, "OCSP: +1047 CERT_REVOKED")):
                world.know(subject, revoked=revoked)
                arguments = (*command, files["first_list"], "--anchor", files["anchor"])
                result = await deferToThread(kimfd, *arguments)
                self.assertRegex(result.stdout, expected)
                self.assertEqual((result.returncode, result.stderr), (int(revoked), ""))
