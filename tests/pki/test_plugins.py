import subprocess
import sys
from pathlib import Path

from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet.task import Clock
from twisted.trial.unittest import SynchronousTestCase
from zope.interface.verify import verifyObject

from kimfd import settings
from kimfd.pki import plugins
from kimfd.pki.plugins import IVerifierPlugin, VerifierContext, VerifierPlugin, find_plugins
from kimfd.pki.profiles import C_CM_TLS_CS
from tests.pki.test_issuer import CA, NOW, issue


class PluginTests(SynchronousTestCase):
    def test_ca_file_is_made_from_its_table(self):
        folder = Path(self.mktemp())
        folder.mkdir()
        (folder / "ca.der").write_bytes(CA.certificate.public_bytes(Encoding.DER))
        clock = Clock()
        clock.advance(NOW.timestamp())
        plugin = find_plugins()["ca-file"]
        verifyObject(IVerifierPlugin, plugin)

        verifier = plugin.create(
            settings.read(plugin.settings, {"file": "ca.der"}, folder),
            VerifierContext(None, clock, None, folder / "state", None),
        )

        holder = self.successResultOf(verifier.verify(issue(), [C_CM_TLS_CS]))
        self.assertEqual(holder.profile, C_CM_TLS_CS)
        self.assertFalse((folder / "state").exists())

    def test_no_plugin_can_take_the_name_of_another(self):
        twins = [VerifierPlugin("twin", object, None) for _ in range(2)]
        self.patch(plugins, "getPlugins", lambda interface: twins)
        self.assertIn("named twin", str(self.assertRaises(settings.SettingError, find_plugins)))

    def test_the_import_is_light(self):
        script = "import sys, twisted.plugins.kimfd_verifiers; print(*sys.modules)"
        modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
        self.assertIn("kimfd.pki.plugins", modules)
        self.assertNotIn("twisted.internet.reactor", modules)
        self.assertNotIn("cryptography", modules)
