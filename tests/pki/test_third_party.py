"""The verifier that the manual shows, loaded from outside the package."""

import os
import re
import subprocess
import time

from twisted.trial.unittest import TestCase

from tests.support.clients import s_client
from tests.support.hosts import client_module, pki, scratch, write_config
from tests.support.needs import PROJECT
from tests.support.sandboxes import TWISTD
from tests.support.trust import certificate_of


class ExampleTests(TestCase):
    async def test_it_judges_the_listener_that_names_it(self):
        folder = scratch(self)
        source = re.search(r"```python\n(.*?)```", (PROJECT / "docs/trust.md").read_text(), re.S)[1]
        plugins = folder / "twisted" / "plugins"
        plugins.mkdir(parents=True)
        (plugins / "barred.py").write_text(source)
        serial = f"{certificate_of(client_module('rsa')).serial_number:x}"
        barred = {"file": str(pki().ca_bundle), "serials": [serial]}
        file = write_config(folder, verifiers={"barred": barred}, smtp={"verifier": "barred"})
        log = folder / "output"
        with log.open("w") as output:
            environment = {**os.environ, "PYTHONPATH": str(folder)}
            server = subprocess.Popen([*TWISTD, "--config", file], stdout=output, env=environment)
        self.addCleanup(server.wait)
        self.addCleanup(server.terminate)
        while len(ports := dict(re.findall(r"(\w+) listens on .* (\d+)", log.read_text()))) < 2:
            self.assertIsNone(server.poll())
            time.sleep(0.05)
        options = ("-tls1_2", "-groups", "brainpoolP256r1:P-256")
        for name, kind, expected in [
            ("smtp", "rsa", "alert certificate revoked"),
            ("smtp", "ecc", "220 mail."),
            ("pop3", "rsa", "+OK kimfd"),
        ]:
            output = await s_client(ports[name], pki().ca_bundle, client_module(kind), *options)
            self.assertIn(expected, output)
        self.assertIn("1047 CERT_REVOKED: barred by the operator", log.read_text())
