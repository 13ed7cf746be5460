"""`kimfd.testing`, and the page about the public API."""

import os
import pkgutil
import re
import select
import signal
import socket
import subprocess
import sys
import tempfile

from twisted.trial.unittest import SynchronousTestCase

from kimfd.testing import Sandbox, SandboxError
from tests.support.hosts import scratch
from tests.support.needs import PROJECT
from tests.support.sandboxes import api_example


class SandboxTests(SynchronousTestCase):
    def setUp(self):
        self.folder = scratch(self)

    def test_the_manuals_example_passes_a_mail_without_a_reactor_and_leaves_no_file(self):
        (self.folder / "ldap3.py").write_text("raise SystemExit('the caller has its own')")
        temporary = scratch(self)
        script = api_example() + "import sys; assert 'twisted.internet.reactor' not in sys.modules"
        output = subprocess.check_output(
            [sys.executable, "-P", "-W", "error::ResourceWarning", "-c", script],
            cwd=self.folder,
            env={**os.environ, "TMPDIR": str(temporary)},
            stderr=subprocess.STDOUT,
            timeout=180,
        )
        self.assertEqual(output, b"The mail has reached praxis2@a.kim.telematik\n")
        self.assertEqual(list(temporary.iterdir()), [])

    def test_a_kept_folder_serves_one_sandbox_after_the_other(self):
        sandbox = Sandbox(self.folder)
        with self.assertRaises(ZeroDivisionError), sandbox:
            accounts = sandbox.manifest["providers"][0]["accounts"]
            self.assertRaises(SandboxError, sandbox.start)
            error = self.assertRaises(SandboxError, Sandbox(self.folder).start)
            self.assertRegex(str(error), "(?s)status 1 .*another sandbox is running")
            raise ZeroDivisionError
        self.assertEqual(sandbox.process.returncode, -signal.SIGTERM)
        self.assertIn("Server Shut Down", sandbox.log())
        sandbox.stop()
        with sandbox:
            provider = sandbox.manifest["providers"][0]
            socket.create_connection(("127.0.0.1", provider["ports"]["smtps"])).close()
            self.assertEqual(provider["accounts"], accounts)

            sandbox.process.send_signal(signal.SIGSTOP)
            self.patch(sandbox, "_timeout", 0.1)
            self.assertIn("did not stop", str(self.assertRaises(SandboxError, sandbox.stop)))
        self.assertEqual(sandbox.process.returncode, -signal.SIGKILL)

    def test_a_slow_start_leaves_neither_process_nor_folder(self):
        self.patch(tempfile, "tempdir", str(self.folder))
        sandbox = Sandbox(timeout=0.01)
        self.assertIn("not ready in 0.01 s", str(self.assertRaises(SandboxError, sandbox.start)))
        self.assertEqual(sandbox.process.returncode, -signal.SIGKILL)
        self.assertEqual(list(self.folder.iterdir()), [])

    def test_it_ends_when_its_parent_is_killed(self):
        script = "import sys, kimfd.testing as t; s = t.Sandbox(sys.argv[1]).start()\n"
        script += "print(s.process.pid, flush=True); input()"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", script, self.folder], **pipes) as parent:
            child = os.pidfd_open(int(parent.stdout.readline()))
            self.addCleanup(os.close, child)
            parent.kill()
        ended, _, _ = select.select([child], [], [], 20)
        if not ended:
            signal.pidfd_send_signal(child, signal.SIGKILL)
        self.assertTrue(ended)


class PageTests(SynchronousTestCase):
    def test_its_names_exist_and_cover_the_manuals_plugin(self):
        page = (PROJECT / "docs/python.md").read_text()
        public = set(re.findall(r"^\| `(kimfd\.[\w.]+)`", page, re.M))
        for name in public:
            pkgutil.resolve_name(name)
        plugin = (PROJECT / "docs/trust.md").read_text()
        imports = re.findall(r"^from (kimfd\S*) import (.*)", plugin, re.M)
        used = {f"{module}.{name}" for module, names in imports for name in names.split(", ")}
        self.assertTrue(used)
        self.assertLessEqual(used, public)
