"""The manual says what is so."""

import json
import os
import re
import shlex
import shutil
import subprocess
import tomllib

import click
from twisted.trial.unittest import SynchronousTestCase, TestCase

from kimfd.cli import main
from kimfd.epa.authz import errors
from kimfd.epa.soap.faults import Error
from kimfd.pki.errors import Code
from tests.manual import commands, configuration
from tests.support.hosts import scratch
from tests.support.needs import PROJECT, program
from tests.support.sandboxes import BIN, SandboxProcess

DOCS = PROJECT / "docs"
PAGES = {path: path.read_text() for path in (PROJECT / "README.md", *DOCS.glob("*.md"))}


def blocks(text, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)


def anchors(text):
    headings = re.findall(r"(?m)^#+ (.*)", text)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def mentions(start):
    """Command lines in code, with their pages."""
    for page, text in PAGES.items():
        lines = re.findall(r"`([^`\n]+)`", text) + "".join(blocks(text, "sh")).splitlines()
        yield from ((page.name, line.split("#")[0]) for line in lines if line.startswith(start))


class PageTests(SynchronousTestCase):
    def test_the_generated_pages_are_current(self):
        for name, page in ("commands", commands), ("configuration", configuration):
            self.assertEqual(PAGES[DOCS / f"{name}.md"], page.render(), "run `make docs`")

    def test_each_key_has_its_meaning(self):
        self.assertEqual(re.findall(r"(?m)^\| `(\w+)`.*\|  \|$", configuration.render()), [])

    def test_links_lead_somewhere_and_each_page_is_linked(self):
        linked = {PROJECT / "README.md"}
        for page, text in PAGES.items():
            for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", text):
                target = (page.parent / file).resolve() if file else page
                self.assertTrue(target.exists(), (page.name, file))
                self.assertTrue(not anchor or anchor in anchors(PAGES[target]), (page.name, anchor))
                linked.add(target)
        self.assertEqual(PAGES.keys() - linked, set())

    def test_the_commands_options_and_targets_exist(self):
        for page, line in mentions("kimfd "):
            command, words = main, re.sub(r"--config \S+", "", line).split()[1:]
            while isinstance(command, click.Group) and words and words[0][0].isalpha():
                self.assertIn(words[0], command.commands, (page, line))
                command = command.commands[words.pop(0)]
            known = {name for each in command.params for name in each.opts}
            self.assertLessEqual(set(re.findall(r"--[\w-]+", " ".join(words))), known, (page, line))
        targets = re.findall(r"(?m)^([\w-]+):", (PROJECT / "Makefile").read_text())
        for page, line in mentions("make "):
            self.assertIn(line.split()[1], targets, page)

    def test_the_toml_examples_name_real_keys(self):
        reference = configuration.render()
        for page, text in PAGES.items():
            for example in map(tomllib.loads, blocks(text, "toml")):
                for section in example.keys() - {"verifiers"}:
                    table = reference.split(f"## `[{section}]`")[1].split("\n## ")[0]
                    for key in example[section]:
                        known = f"| `{key}` |" in table or f"`[{section}.{key}]`" in reference
                        self.assertTrue(known, (page.name, section, key))

    def test_the_error_codes_are_the_real_ones(self):
        listed = re.findall(r"(\d{4}) (?:\| )?`([A-Z_0-9]+)`", PAGES[DOCS / "interfaces.md"])
        of_epa = {(e.code, e.name) for e in vars(errors).values() if isinstance(e, Error)}
        shown = {(int(number), name) for number, name in listed}
        self.assertEqual(shown - {(code.value, code.name) for code in Code}, of_epa)


class GuideTests(TestCase):
    """The shell examples, word for word but for their paths."""

    timeout = 300

    def test_against_a_sandbox(self):
        self.folder = scratch(self)
        sandbox = SandboxProcess(self, self.folder)
        manifest, [provider, _] = sandbox.manifest, sandbox.providers
        shutil.copy(manifest["trust"]["tsl"], self.folder / "TSL.xml")
        shutil.copy(manifest["trust"]["anchor"], self.folder / "signer-ca.pem")
        shutil.copy(manifest["client_module"]["rsa"]["cert"], self.folder / "client.pem")
        self.assertIn("ccepted", self.run_example("trust.md", "check-tsl"))

        *running, restore = self.example("backup.md", "kimfd backup").splitlines()
        self.shell("\n".join(running), KIMFD_CONFIG=provider["config"])
        empty = self.folder / "empty.toml"
        empty.write_text('[host]\nname = "restored"\n[store]\nfolder = "restored"\n')
        self.shell(restore, KIMFD_CONFIG=empty)
        accounts = json.loads(self.shell("kimfd account list --json", KIMFD_CONFIG=empty))
        self.assertEqual(len(accounts), len(provider["accounts"]))

        program("openssl")
        key = provider["accounts"][1]["card"]["key"]
        letter = self.run_example(
            "sandbox.md", "cms -decrypt", MAIL=manifest["sample_mail"], KEY=key
        )
        self.assertIn("signed-data", letter)

        ready = self.example("provider.md", "readyz").splitlines()[-1]
        program("curl")
        answer = self.shell(ready.replace("9464", str(provider["ports"]["admin"])) + " -s")
        self.assertEqual(json.loads(answer), {"faults": []})

    def example(self, page, words):
        [found] = [block for block in blocks(PAGES[DOCS / page], "sh") if words in block]
        return found.replace("/backup/", f"{shlex.quote(str(self.folder))}/")

    def run_example(self, page, words, **variables):
        return self.shell(self.example(page, words), **variables)

    def shell(self, script, **variables):
        path = f"{BIN}:{os.environ['PATH']}"
        result = subprocess.run(
            ["bash", "-euo", "pipefail", "-c", script],
            env={**os.environ, **variables, "PATH": path},
            cwd=self.folder,
            capture_output=True,
            errors="replace",
        )
        self.assertEqual(result.returncode, 0, (script, result.stdout, result.stderr))
        return result.stdout
