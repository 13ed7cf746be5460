import codecs
import re
import shutil
import subprocess
import tomllib

import attrs
from twisted.internet import reactor
from twisted.trial.unittest import TestCase

from kimfd import config, settings
from kimfd.config import ConfigError
from kimfd.host import Host
from kimfd.pki.oids import Role
from kimfd.pki.tsl.settings import TSLSettings
from kimfd.sandbox import identities
from tests.support.hosts import DOMAIN, HostCase, client_module, pki, scratch, write_config
from tests.support.needs import PROJECT
from tests.support.sandboxes import TWISTD, kimfd
from tests.support.trust import TrustWorld

EXAMPLE = PROJECT / "etc" / "kimfd.toml"
EPA_EXAMPLE = PROJECT / "etc" / "epa.toml"


def with_every_key(text):
    return re.sub(r"(?m)^#( e\.g\. |(?=\w))", "", text)


class ExampleTests(HostCase):
    def setUp(self):
        super().setUp()
        self.file = scratch(self) / "kimfd.toml"
        self.text = EXAMPLE.read_text()

    def load(self, content):
        self.file.write_bytes(content.encode() if isinstance(content, str) else content)
        loaded = config.load(self.file)
        tsl = settings.read(TSLSettings, loaded.verifiers["tsl"], self.file.parent)
        return attrs.evolve(loaded, verifiers=tsl)

    def place(self, source, name):
        target = self.file.parent / name
        target.parent.mkdir(exist_ok=True)
        shutil.copy(source, target)

    def place_identity(self, files, stem):
        self.place(files.cert, f"{stem}.pem")
        self.place(files.key, f"{stem}.key")

    def place_trust_and_tls(self):
        given = TrustWorld(self).settings()
        self.place(given["anchor"], "trust/signer-ca.pem")
        self.place(given["first_list"], "trust/TSL.xml")
        for side in ("server", "client"):
            for key in identities.KEY_TYPES:
                files = getattr(identities, side)(pki(), DOMAIN, key)
                self.place_identity(files, f"tls/{side}-{key}")

    def test_it_passes_once_the_certificates_are_there(self):
        self.load(self.text)
        self.place_trust_and_tls()
        self.place(pki().ca_bundle, "issuer/ca.pem")
        self.place_identity(client_module(), "issuer/requester")
        for text in (self.text, EXAMPLE.with_name("cluster.toml").read_text()):
            self.load(text)
            result = kimfd("check-config", self.file)
            self.assertEqual((result.returncode, result.stderr), (0, ""))

    def test_so_does_that_of_the_epa(self):
        self.load(EPA_EXAMPLE.read_text())
        self.place_trust_and_tls()
        self.place_identity(identities.signer(pki(), Role.EPA_AUTHN), "signers/authn")
        self.place_identity(identities.signer(pki(), Role.EPA_AUTHZ), "signers/authz")
        self.place_identity(identities.server(pki(), DOMAIN, "rsa"), "public/gateway")
        for command in ("check-config", "dns-records"):
            result = kimfd("--config", self.file, command)
            self.assertEqual(result.returncode, 0, result.stderr)

    def test_the_defaults_they_show_are_the_real_ones(self):
        for text in (self.text, EPA_EXAMPLE.read_text()):
            self.assertEqual(self.load(re.sub(r"(?m)^#(?=\w)", "", text)), self.load(text))

    def test_together_they_show_every_key(self):
        mail, epa = with_every_key(self.text), with_every_key(EPA_EXAMPLE.read_text())
        of_mail, of_epa = self.load(mail), self.load(epa)
        shown = tomllib.loads(epa) | tomllib.loads(mail)
        shown["verifiers"] = shown["verifiers"]["tsl"]
        tables = [
            (shown[name], getattr(of_mail, name) or getattr(of_epa, name))
            for name in attrs.fields_dict(config.Config)
        ]
        tables += [
            (shown["gateway"][name], getattr(of_epa.gateway, name))
            for name in ("backends", "stapling")
        ]
        for keys, section in tables:
            self.assertEqual(set(keys), set(attrs.fields_dict(type(section))) - {"local"})

    def test_defaults_of_tab_konfig_parameter(self):
        loaded, day = self.load(self.text), 86400
        self.assertEqual(loaded.mail.max_size, 734003200)
        self.assertEqual((loaded.relay.retry_interval, loaded.relay.retry_period), (900, 7200))
        periods = (loaded.mail.retention, loaded.mail.generated_retention, loaded.log.retention)
        self.assertEqual(periods, (90 * day,) * 3)
        self.assertEqual(loaded.accounts.token_lifetime, 300)
        self.assertEqual(loaded.verifiers.update_interval, day)
        self.assertEqual((loaded.smtp.port, loaded.pop3.port), (465, 995))

    def test_as_windows_editors_save_it(self):
        expected = self.load(self.text)
        windows = ("# Praxis Müller\n" + self.text).replace("\n", "\r\n")
        for content in [
            *(
                windows.encode(e)
                for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
            ),
            codecs.BOM_UTF16_BE + windows.encode("utf-16-be"),
        ]:
            self.assertEqual(self.load(content), expected)

    def test_a_value_in_a_code_page_is_not_guessed(self):
        content = self.text.replace('#folder = "/var', 'folder = "/müller').encode("cp1252")
        error = self.assertRaises(ConfigError, self.load, content)
        self.assertRegex(str(error), "store.folder: .* save the file as UTF-8")


class ErrorTests(TestCase):
    def test_the_error_names_file_key_and_cause(self):
        rsa = identities.describe(identities.server(pki(), DOMAIN, "rsa"))
        for sections, message in [
            ({"mail": {"max_sise": "1GB"}}, "mail.max_sise: unknown key (did you mean max_size?)"),
            ({"smpt": {}}, "smpt: unknown key (did you mean smtp?)"),
            ({"mail": {"max_size": 700}}, "mail.max_size: expected a whole number with one of"),
            ({"mail": {"max_size": "1.5GB"}}, "mail.max_size: expected a whole number"),
            ({"mail": {"retention": "3M"}}, "mail.retention: expected a whole number"),
            ({"mail": {"max_recipients": True}}, "mail.max_recipients: expected a whole number"),
            ({"smtp": {"port": 70000}}, "smtp.port: 70000 is not a port"),
            ({"smtp": {"interface": "eth0"}}, "smtp.interface: 'eth0' does not appear to be"),
            ({"pop3": {"idle_timeout": "4m"}}, "pop3.idle_timeout: must be at least 5m"),
            ({"pop3": {"verifier": "x"}}, "pop3.verifier: there is no section [verifiers.x]"),
            ({"host": None}, "host: is missing"),
            ({"host": {"name": "a b"}}, "host.name: 'a b' is no host name"),
            ({"host": {"domains": DOMAIN}}, "host.domains: expected a list"),
            ({"host": {"domains": ["example.com"]}}, "host.domains: 'example.com': the domain"),
            ({"host": {"domains": [DOMAIN + "-test"]}}, "host.domains: .kim.telematik-test needs"),
            ({"ti": {"name_servers": ["a:b"]}}, "ti.name_servers[1]: expected a host"),
            ({"tls": {"server": []}}, "tls.server: is missing"),
            ({"tls": {"server": [rsa, rsa]}}, "tls.server: TLS has room for one RSA and one ECC"),
            ({"tls": {"server": [{**rsa, "cert": "/no"}]}}, "tls.server[1].cert: cannot read /no"),
            ({"tls": {"server": [{**rsa, "key": str(client_module().key)}]}}, "tls.server[1].key"),
            ({"verifiers": {"ca-file": {"file": "/no"}}}, "verifiers.ca-file.file: cannot read"),
            ({"verifiers": {"ca-file": {}}}, "verifiers.ca-file.file: is missing"),
            ({"verifiers": {"x": {}}}, "verifiers.x.plugin: unknown plugin 'x'"),
            ({"smtp": None, "pop3": None}, "nothing to run"),
        ]:
            file = write_config(scratch(self), **sections)
            self.assertIn(
                f"{file}: {message}", str(self.assertRaises(ConfigError, Host, file, reactor))
            )

    def test_bad_toml_shows_the_line(self):
        file = scratch(self) / "kimfd.toml"
        file.write_text("[mail]\nmax_size = 700MB\n")
        error = self.assertRaises(ConfigError, config.load, file)
        self.assertRegex(str(error), "line 2.*max_size = 700MB")

    def test_what_the_eye_does_not_see_is_named(self):
        file = scratch(self) / "kimfd.toml"
        for line, cause in [
            ('name =\N{NO-BREAK SPACE}"a"'.encode(), "no-break or invisible space"),
            ('\N{NO-BREAK SPACE}name = "a"'.encode(), "no-break or invisible space"),
            ("name = \u201ea\u201c".encode(), "plain quotes"),
            ('name = "\u8868"'.encode("cp932"), "save the file as UTF-8"),
            (b'name = "a"\n[admin]\nport = "9464"', "takes no quotes"),
        ]:
            file.write_bytes(b"[host]\n" + line)
            self.assertIn(cause, str(self.assertRaises(ConfigError, config.load, file)))

    def test_both_commands_stop_with_one_line(self):
        folder = scratch(self)
        for file, cause in [
            (write_config(folder, smtp={"prot": 1}), "smtp.prot: unknown key"),
            (folder / "missing.toml", "cannot be read: No such file"),
        ]:
            start = subprocess.run(
                [*TWISTD, "--config", file], capture_output=True, text=True, timeout=60
            )
            for result in (start, kimfd("--config", file, "check-config")):
                self.assertEqual((result.returncode, result.stderr.count("\n")), (1, 1))
                self.assertIn(f"{file}: {cause}", result.stderr)

    def test_checking_changes_nothing_and_warns(self):
        file = write_config(scratch(self), mail={"max_size": "1 MB"})
        result = kimfd("check-config", "--config", file)
        self.assertEqual(result.returncode, 0)
        self.assertIn("below the 700MB", result.stderr)
        self.assertEqual(list(file.parent.iterdir()), [file])
