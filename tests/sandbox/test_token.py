import json
import time

from click.testing import CliRunner
from twisted.internet import reactor
from twisted.trial.unittest import TestCase

from kimfd.accountmanager.tokens import card_holder
from kimfd.cli import main
from kimfd.pki.cafile import CaFileVerifier
from kimfd.sandbox import identities
from tests.support.hosts import ALICE, BOB, pki, scratch


def owner(telematik_id, **names):
    card = identities.describe(identities.card(pki(), telematik_id))
    return {"telematik_id": telematik_id, "card": card, **names}


class TokenCommandTests(TestCase):
    def setUp(self):
        self.file = scratch(self) / "sandbox.json"
        second = {
            "accounts": [owner("1-A", address=ALICE)],
            "voucher": owner("1-V", reference_id="Vertrag-7"),
        }
        self.file.write_text(json.dumps({"providers": [{"accounts": []}, second]}))

    def token(self, name):
        arguments = ["sandbox", "token", str(self.file.parent), name]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    def assertFails(self, name, words):
        result = self.token(name)
        self.assertEqual((result.exit_code, result.stdout), (1, ""))
        self.assertIn(words, result.stderr)

    async def test_a_card_is_found_by_any_of_its_names(self):
        verifier = CaFileVerifier([pki().certificate], reactor)
        for name, holder in {ALICE.upper(): "1-A", "1-a": "1-A", "vertrag-7": "1-V"}.items():
            token = self.token(name).stdout.removesuffix("\n")
            self.assertEqual(await card_holder(token, verifier, time.time(), 60), holder)

    def test_what_is_missing_is_named(self):
        self.assertFails(BOB, f"has no card for {BOB}")
        self.file.write_text(self.file.read_text().replace(".key.pem", ".lost"))
        self.assertFails(ALICE, ".lost: No such file")
        for content in ("{", "[]", "{}", '{"providers": [{"accounts": [{"address": 1}]}]}'):
            self.file.write_text(content)
            self.assertFails(ALICE, "is damaged")
        self.file.unlink()
        self.assertFails(ALICE, "--sandbox DIR` writes it")
