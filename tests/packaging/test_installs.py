"""kimfd as its users install it: into a new environment, away from the checkout."""

import atexit
import functools
import os
import shutil
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

from twisted.trial.unittest import SkipTest, SynchronousTestCase

from kimfd import __version__
from tests.support.hosts import scratch
from tests.support.needs import PROJECT, program
from tests.support.sandboxes import api_example

_IMPORT_EVERYTHING = """
import importlib, pkgutil, sys, kimfd
assert kimfd.__file__.startswith(sys.prefix), kimfd.__file__
for module in pkgutil.walk_packages(kimfd.__path__, "kimfd."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
"""


def run(*command, cwd):
    # These would lead back to the checkout.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "GIT_"))}
    result = subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def git(*arguments, cwd):
    return run(program("git"), *arguments, cwd=cwd)


@functools.cache
def source():
    """A repository of what `git add --all` would commit. Builds litter it and not the checkout."""
    folder = Path(tempfile.mkdtemp(prefix="kimfd-source-"))
    atexit.register(shutil.rmtree, folder)
    names = git("ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=PROJECT)
    for name in names.split("\0"):
        if (PROJECT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(PROJECT / name, folder / name)
    author = ("-c", "user.name=kimfd", "-c", "user.email=kimfd@example.invalid")
    git("init", cwd=folder)
    git("add", "--all", cwd=folder)
    git(*author, "commit", "--no-gpg-sign", "--message", "Snapshot", cwd=folder)
    return folder


@functools.cache
def wheel():
    """Built from the source distribution, so that one is complete too."""
    run(sys.executable, "-m", "build", cwd=source())
    [file] = source().glob("dist/*.whl")
    return file


class InstallTests(SynchronousTestCase):
    def setUp(self):
        if os.environ.get("CI") != "true" and os.environ.get("KIMFD_TEST_PACKAGING") != "1":
            raise SkipTest("slow, and needs the package index; set KIMFD_TEST_PACKAGING=1")

    def test_the_wheel_holds_each_file_of_the_package_and_its_plugins_and_nothing_else(self):
        with zipfile.ZipFile(wheel()) as archive:
            shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
        self.assertEqual(shipped, set(git("ls-files", "kimfd", "twisted", cwd=source()).split()))
        self.assertLessEqual({"kimfd/py.typed", "twisted/plugins/kimfd_plugin.py"}, shipped)

    def test_from_the_wheel(self):
        self.check_install(wheel())

    def test_from_a_git_url(self):
        self.check_install(f"git+{source().as_uri()}")

    def check_install(self, requirement):
        environment, elsewhere = scratch(self), scratch(self)
        venv.create(environment, symlinks=True)
        python, kimfd, twistd = (environment / "bin" / n for n in ("python", "kimfd", "twistd"))
        # Our pip, to spare the new environment its own; and bytecode only for what is imported.
        pip = (sys.executable, "-m", "pip", "--python", python)
        run(*pip, "install", "--no-compile", requirement, cwd=elsewhere)
        run(python, "-c", _IMPORT_EVERYTHING, cwd=elsewhere)
        self.assertIn(__version__, run(kimfd, "--version", cwd=elsewhere))
        self.assertIn("--sandbox", run(twistd, "kimfd", "--help", cwd=elsewhere))
        self.assertIn("The mail has reached", run(python, "-c", api_example(), cwd=elsewhere))
