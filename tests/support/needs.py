"""What a test needs from outside the project. Without it the test skips, or fails in CI."""

import os
import shutil
from pathlib import Path

from twisted.trial.unittest import SkipTest

PROJECT = Path(__file__).resolve().parents[2]


def missing(reason):
    if os.environ.get("CI") == "true":
        raise AssertionError(reason)
    raise SkipTest(reason)


def shared(*parts):
    """A path in the reference material beside the checkout."""
    path = PROJECT.parent.joinpath("shared", *parts)
    if not path.exists():
        missing(f"needs the reference material ../shared/{'/'.join(parts)}")
    return path


def program(name, package=None):
    """The path of a program from a Debian package."""
    path = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    if path is None:
        missing(f"needs {name} from the Debian package {package or name}")
    return path


def jar(name, package):
    """The path of a Java library from a Debian package."""
    path = Path("/usr/share/java", f"{name}.jar")
    if not path.exists():
        missing(f"needs {path.name} from the Debian package {package}")
    return path
