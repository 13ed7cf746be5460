"""Drives the client module in java/, which is compiled once and keeps running."""

import atexit
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import parse_qsl, urlencode

from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, pkcs12

from kimfd.pki.identity import Identity
from tests.support import needs
from tests.support.sandboxes import identity

PIN = "123456"

_JARS = {
    "bcpkix": "libbcpkix-java",
    "bcprov": "libbcprov-java",
    "bctls": "libbctls-java",
    "bcutil": "libbcutil-java",
    "commons-net": "libcommons-net-java",
    "javax.activation": "libactivation-java",
    "javax.mail": "libmail-java",
}
_QUICK_START = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC")


class JavaError(Exception):
    pass


@functools.cache
def _folder():
    folder = Path(tempfile.mkdtemp(prefix="kimfd-java-"))
    atexit.register(shutil.rmtree, folder)
    return folder


@functools.cache
def _class_path():
    path = ":".join(map(str, [_folder(), *(needs.jar(*each) for each in _JARS.items())]))
    javac = [needs.program("javac", "default-jdk-headless"), *(f"-J{o}" for o in _QUICK_START)]
    sources = Path(__file__).with_name("java").glob("*.java")
    result = subprocess.run(
        [*javac, "-cp", path, "-d", _folder(), *sources], capture_output=True, timeout=300
    )
    assert result.returncode == 0, result.stderr.decode()
    return path


@functools.cache
def _process(brainpool):
    # Bouncy Castle offers brainpool only if told to, and reads this once.
    groups = ["-Djdk.tls.namedGroups=brainpoolP256r1,secp256r1"] if brainpool else []
    java = [needs.program("java", "default-jdk-headless"), *_QUICK_START, *groups]
    command = [*java, "-cp", _class_path(), "ClientModule"]
    log = _folder() / f"{brainpool}.log"
    with log.open("w") as errors:
        process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, text=True
        )
    atexit.register(process.communicate)
    atexit.register(process.kill)
    return process, log


def java(call, *, brainpool=False, **arguments):
    """The call's results by name. A list repeats its argument."""
    process, log = _process(brainpool)
    form = urlencode({"call": call, "pin": PIN, **arguments}, doseq=True)
    print(form, file=process.stdin, flush=True)
    line = process.stdout.readline()
    assert line, log.read_text()
    results = dict(parse_qsl(line.strip(), keep_blank_values=True))
    if "error" in results:
        raise JavaError(results["error"])
    return results


def key_store(described):
    """An identity of sandbox.json as a PKCS#12 file."""
    file = _folder() / f"{Path(described['cert']).stem}.p12"
    if not file.exists():
        own, lock = Identity.load(identity(described)), BestAvailableEncryption(PIN.encode())
        file.write_bytes(
            pkcs12.serialize_key_and_certificates(b"own", own.key, own.certificate, None, lock)
        )
    return file
