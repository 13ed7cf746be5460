"""A provider with many accounts and much in its store, entered by SQL."""

import copy
import itertools
import random
import sys
import time
from contextlib import closing

from kimfd.accounts import passwords, records
from kimfd.accounts.address import Address
from kimfd.kas import quota
from kimfd.kas import records as attachments
from kimfd.mail import mailbox, trace
from kimfd.mail.envelope import Envelope, Recipient
from kimfd.mail.headers import Headers
from kimfd.mail.message import Mail
from kimfd.mail.relay import queue
from kimfd.store import blobs
from tests.benchmarks import loads
from tests.benchmarks.ours import KimfdProvider
from tests.benchmarks.runs import together
from tests.benchmarks.world import wait_for
from tests.support import mails
from tests.support.processes import free_port
from tests.support.sandboxes import TWISTD

DAY = 86400
_PASSWORD = "One password for all, 4 speed"
_ANY_PEER = {"max_connections_per_peer": 5000}  # all of the load has one address
_SECTIONS = {"smtps": "smtp", "pop3s": "pop3"}


class Crowd(KimfdProvider):
    def __init__(self, stack, world, participants):
        ports = world.provider["ports"].items()
        sections = {_SECTIONS.get(name, name): {"port": port} for name, port in ports}
        for name in _SECTIONS.values():
            sections[name] |= _ANY_PEER
        KimfdProvider.__init__(self, stack, world, **sections)
        self.accounts, self._records = [], []
        self._hash = passwords.make_hash(_PASSWORD)
        self._random = random.Random(0)
        self._ballast = 0, 0
        self.add_accounts(participants)

    @classmethod
    def beside(cls, stack, world):
        """An empty one on ports of its own."""
        world = copy.copy(world)
        ports = {name: free_port() for name in world.provider["ports"]}
        world.provider = world.provider | {"ports": ports}
        return cls(stack, world, 0)

    def holds(self):
        """Leaves out what was entered by SQL."""
        (held, other), ballast = KimfdProvider.holds(self), self._ballast
        return held - ballast[0], other - ballast[1]

    def ignore_stored(self):
        """Also what earlier loads have left."""
        wait_for(lambda: not self.holds()[1], "the removal of files")
        self._ballast = KimfdProvider.holds(self)

    def add_accounts(self, count):
        def add(tx, now):
            # Not in order, or the index of addresses would only grow at its end.
            name = f"p{self._random.getrandbits(48):x}@{self.world.provider['domain']}"
            self._records.append(records.add(tx, Address(name), self._hash, None, now))
            self.accounts.append({"address": name, "password": _PASSWORD})

        self._enter(add, count)

    def add_mails(self, count, number=None):
        """For the account with this number, or for any."""

        def add(tx, now):
            sender, owner = self._random.choices(self._records, k=2)
            owner = owner if number is None else self._records[number]
            blob, digest = blobs.add_inline(tx, b"\r\n"), self._random.getrandbits(63)
            mailbox.put(tx, owner, blob, sender.address, now, now + DAY, digest)
            names = sender.address.text, owner.address.text
            trace.add(tx, [trace.Event(now, blob.id, digest, *names, trace.Kind.DELIVERED)])

        self._enter(add, count)

    def add_queued(self, count):
        """They are not due, as after a failed try."""
        to = Address(self.world.other["accounts"][0]["address"])
        headers = Headers.parse(mails.kim_header(self.accounts[0]["address"], to.text))

        def add(tx, now):
            envelope = Envelope(self._random.choice(self._records).address, (Recipient(to),))
            blob = blobs.add_inline(tx, b"\r\n")
            queue.add(tx, Mail(blob.id, envelope, headers, now + DAY), blob, to.domain)

        self._enter(add, count)

    def add_attachments(self, count):
        def add(tx, now):
            owner, blob = self._random.choice(self._records), blobs.add_inline(tx, b"\0")
            quota.reserve(tx, blob.id, "", owner, 2**40, 1, 1)
            attachments.add(tx, blob.id, blob, owner, (), now + DAY)

        self._enter(add, count)

    def _enter(self, add, count):
        before = self.holds()
        with closing(self.store.engine.connect()) as index:
            for start in range(0, count, 10_000):  # the server's own writes get in between
                with index.writing() as tx:
                    for _ in range(min(10_000, count - start)):
                        add(tx, int(time.time()))
            index.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        total = KimfdProvider.holds(self)
        self._ballast = total[0] - before[0], total[1] - before[1]


class WarmCrowd(Crowd):
    """Every account has logged in once."""

    def __init__(self, stack, world, participants):
        flag = world.folder / "warming"
        flag.touch()
        self.command = sys.executable, "-m", "tests.benchmarks.scale.warming", flag, *TWISTD[1:]
        Crowd.__init__(self, stack, world, participants)

        def log_in(number):
            for account in itertools.islice(self.accounts, number, None, 8):
                with loads.pop3(self, account) as client:
                    client.quit()

        together(log_in, 8)
        flag.unlink()
