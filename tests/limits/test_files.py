"""The files that an operator hands to a command."""

from cryptography.hazmat.primitives.serialization import Encoding
from twisted.trial.unittest import TestCase

from tests.limits.capped import MB
from tests.limits.commands import refusals
from tests.support import lists
from tests.support.hosts import client_module, scratch, write_config

ENDLESS = "/dev/zero"


class FileTests(TestCase):
    def file(self, content):
        path = scratch(self) / "input"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def assertRefused(self, command, causes):
        """`causes` has a pattern for each file."""
        said = refusals([[*command, file] for file in causes])
        for words, cause in zip(said, causes.values(), strict=True):
            self.assertRegex(words, cause)

    def test_configuration(self):
        key = "a.\"b\" . 'c'." * 80_000 + "d"
        bombs = "a = " + "[" * 1_000_000, f"{key} = 1", f"[{key}]", f"a = {{{key} = 1}}"
        causes = {self.file(bomb): "nested too deeply" for bomb in bombs}
        causes[write_config(scratch(self), host={"workers": 10**9})] = "from 1 to 256"
        self.assertRefused(["check-config"], {ENDLESS: "larger than 1MB", **causes})

    def test_keys_certificates_and_secrets(self):
        files = [
            write_config(scratch(self), **sections)
            for sections in [
                {"tls": {"server": [{"cert": ENDLESS, "key": ENDLESS}]}},
                {"tls": {"server": [{"cert": str(client_module().cert), "key": ENDLESS}]}},
                {"admin": {"token_file": ENDLESS}},
            ]
        ]
        self.assertRefused(["check-config"], dict.fromkeys(files, "larger than 4MB"))

    def test_voucher_list(self):
        def bomb(unit, titles=""):
            return self.file(f"reference_id;note{titles}\n" + unit * (15 * MB // len(unit)))

        causes = {
            ENDLESS: "larger than 16 MB",
            bomb("K1;a note\n"): "more than 100000 rows",
            bomb("\n"): "more than 100000 rows",
            bomb("ab;"): "line 2: the row is longer",
            bomb('"abc\nde";'): "line 2: the row is longer",
            bomb(f"K1;{'x' * 200}\n", ";ab" * 20_000): "line 1: the row has more than 256 columns",
        }
        self.assertRefused(["--config", write_config(scratch(self)), "voucher", "import"], causes)

    def test_xml_of_a_trust_list(self):
        anchor = self.file(lists.ANCHOR.certificate.public_bytes(Encoding.DER))
        laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
        attributes = " ".join(f'a{number}=""' for number in range(700_000))
        causes = {
            ENDLESS: "1011 .*larger than",
            self.file("<a>" * 2_000_000): "1011 .*more than 40 deep",
            self.file("<a>" + f"<b>{'<c/>' * 2000}</b>" * 1000): "1011 .*more than 200000",
            self.file("<a>" + "<b/>" * 2_000_000): "1011 .*more than 4000 children",
            self.file(f"<a {attributes}/>"): "1011 .*64 attributes",
            self.file(f'<!DOCTYPE a [<!ENTITY e0 "x">{laughs}]><a>&e12;</a>'): "1011 .*DTD",
        }
        self.assertRefused(["check-tsl", "--offline", "--anchor", anchor], causes)
