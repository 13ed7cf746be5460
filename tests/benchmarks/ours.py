"""kimfd as `twistd` runs it, with an operator's settings in place of the sandbox's."""

import http.client
import itertools
import shutil
import time
import tomllib
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import tomlkit

from kimfd import config
from kimfd.dates import format_date
from tests.benchmarks.apps import Insurant
from tests.benchmarks.clients import filler
from tests.benchmarks.wire import LOOPBACK, check
from tests.benchmarks.world import Process, scratch
from tests.support import kas
from tests.support.sandboxes import TWISTD
from tests.support.web import basic

_NO_LIMIT = 10**9


class Kimfd:
    """One of the sandbox's hosts on a fresh store. `sections` add to its keys."""

    name = "kimfd"
    command = TWISTD

    def __init__(self, stack, world, described, **sections):
        self.world, self.ports = world, described["ports"]
        self.folder = scratch(stack, world.folder)
        template = Path(described["config"])
        shutil.copytree(template.with_name("store"), self.folder / "store")
        (self.folder / "log").mkdir()
        settings = tomllib.loads(template.read_text())
        del settings["verifiers"]["tsl"]["ocsp_grace_period"]
        del settings["admin"]["explain_refusals"]
        del settings["tls"]["client"][1:]  # the peers show RSA too
        settings["store"]["folder"] = str(self.folder / "store")
        settings["log"] = {"folder": str(self.folder / "log")}
        for name, keys in sections.items():
            settings.setdefault(name, {}).update(keys)
        self.file = template.with_name(f"{self.folder.name}.toml")  # for its relative paths
        self.file.write_text(tomlkit.dumps(settings))
        self.store = config.load(self.file).store
        self._stack = stack
        self.start()

    def start(self):
        self.process = Process(self._stack, self.folder, *self.command, "--config", self.file)
        self.process.wait_until(self._is_ready)
        self.roots = [self.process.pid]

    def _is_ready(self):
        with closing(http.client.HTTPConnection(LOOPBACK, self.ports["admin"], 30)) as admin:
            try:
                admin.request("GET", "/readyz")
                return admin.getresponse().status == 200
            except (OSError, http.client.HTTPException):
                return False


class KimfdProvider(Kimfd):
    def __init__(self, stack, world, **sections):
        usual = {
            "relay": {"routes": {world.other["domain"]: {"port": world.sink_port}}},
            "kas": {"downloads_per_hour": _NO_LIMIT},
        }
        for name, keys in usual.items():
            sections[name] = keys | sections.get(name, {})
        Kimfd.__init__(self, stack, world, world.provider, **sections)
        self.pop3_roots = self.roots
        self._index = stack.enter_context(closing(self.store.engine.connect()))
        self._sender, self._reader = world.accounts[:2]
        self._login = basic(self._sender["address"], self._sender["password"])
        self.download_fields = {"recipient": self._reader["address"]}

    def holds(self):
        """How many mails are in mailboxes, and how many other files are left."""
        with self._index.reading() as tx:
            mails, files = tx.one("SELECT count(*), (SELECT count(*) FROM blobs) FROM mailbox")
        return mails, files - mails

    def upload(self, client, size):
        """Returns the path for downloads."""
        fields = {
            "messageID": f"<{time.time_ns()}@tests.kim.telematik>",
            "recipients": self._reader["address"],
            "expires": format_date(time.time() + 20 * kas.DAY),
            "attachment": b"\0",
        }
        before, after = kas.multipart(fields.items()).split(b"\0")
        answer = client.call(
            "POST",
            "/attachments/v2.4/attachment/",
            {"Content-Type": kas.FORM, **self._login},
            itertools.chain([before], filler(size), [after]),
            len(before) + size + len(after),
        )
        check(answer.status == 201, answer)
        return urlsplit(answer.json["sharedLink"]).path

    def remove(self, client, path):
        answer = client.call("DELETE", path, self._login)
        check(answer.status in (200, 204), answer)


class KimfdGateway(Kimfd):
    def __init__(self, stack, world):
        gateway = {
            "backends": {"docv": f"https://{LOOPBACK}:{world.backend_port}/docv/"},
            "requests_per_minute": _NO_LIMIT,  # all of the load has one address
            "searches_per_minute": 15,
        }
        Kimfd.__init__(self, stack, world, world.manifest["epa"], gateway=gateway)
        self.insurant = Insurant(world)

    def app(self):
        return self.insurant.authorized()
