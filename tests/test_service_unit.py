"""etc/kimfd.service, as systemd judges it."""

import re
import shlex
import subprocess
import tomllib

from twisted.scripts.twistd import ServerOptions
from twisted.trial.unittest import TestCase

from kimfd.cli.shared import DEFAULT_CONFIG
from kimfd.store.service import StoreSettings
from tests.support.hosts import scratch
from tests.support.needs import PROJECT, program
from tests.support.sandboxes import BIN

UNIT = (PROJECT / "etc" / "kimfd.service").read_text()


def setting(name):
    return re.search(rf"^{name}=(.*)$", UNIT, re.MULTILINE)[1]


class ServiceUnitTests(TestCase):
    def analyze(self, *arguments, unit=UNIT):
        file = scratch(self) / "kimfd.service"
        file.write_text(unit.replace("/opt/kimfd/bin", str(BIN)))
        command = [program("systemd-analyze", "systemd"), *arguments, file]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
        return result.returncode, result.stdout + result.stderr

    def test_systemd_has_no_complaint(self):
        verify = ("verify", "--recursive-errors=no")
        self.assertEqual(self.analyze(*verify), (0, ""))
        self.assertIn("ProtectHom", self.analyze(*verify, unit=UNIT.replace("Home=", "Hom="))[1])

    def test_its_exposure_is_at_most_2_of_10(self):
        security = ("security", "--offline=true", "--threshold=20")
        status, output = self.analyze(*security)
        self.assertEqual(status, 0, output)
        self.assertNotEqual(self.analyze(*security, unit=UNIT.partition("ProtectSystem")[0])[0], 0)

    def test_twistd_takes_its_command(self):
        options = ServerOptions()
        options.parseOptions(shlex.split(setting("ExecStart"))[1:])
        self.assertEqual((bool(options["nodaemon"]), options["pidfile"]), (True, ""))
        self.assertEqual(options.subOptions["config"], DEFAULT_CONFIG)

    def test_it_may_write_where_the_example_configuration_does(self):
        example = tomllib.loads((PROJECT / "etc" / "kimfd.toml").read_text())
        store = example.get("store", {}).get("folder", str(StoreSettings().folder))
        self.assertEqual(store, f"/var/lib/{setting('StateDirectory')}")
        self.assertEqual(example["log"]["folder"], f"/var/log/{setting('LogsDirectory')}")
