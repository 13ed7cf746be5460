"""A provider with every KIM service, and the ways of its operator."""

import email
import email.policy
import json

from twisted.internet.threads import deferToThread

from tests.support.clients import plain
from tests.support.hosts import ALICE, OTHER_DOMAIN, PASSWORD, eventually
from tests.support.mails import kim_mail
from tests.support.manager import ManagerCase
from tests.support.peers import Peer
from tests.support.sandboxes import kimfd

DAY = 86400
LISTENER = {"interface": "127.0.0.1", "port": 0, "verifier": "ca-file"}


def parsed(mail):
    return email.message_from_bytes(mail, policy=email.policy.default)


async def command(server, *arguments):
    """What `kimfd` prints."""
    result = await deferToThread(kimfd, "--config", server.file, *arguments)
    assert result.returncode == 0, result.stderr
    return result.stdout


def stored(server):
    """Every byte under the folder of the configuration."""
    return b"".join(path.read_bytes() for path in server.file.parent.rglob("*") if path.is_file())


class KIMCase(ManagerCase):
    async def start(self, relay=None, **sections):
        """`self.other` is the mail server of the other provider."""
        self.other = Peer(self)
        relay = {"routes": {OTHER_DOMAIN: self.other.route}, **(relay or {})}
        await super().start(relay=relay, **sections)

    async def enrol(self, user, **options):
        """Register, and take the welcome out of the mailbox."""
        await self.done(self.register(user, **options))
        await self.server.fetch(user)

    async def json(self, *arguments):
        return json.loads(await command(self.server, *arguments, "--json"))

    async def post(self, recipient, *more, sender=ALICE, headers=None, **parameters):
        """Send a valid mail, and return it."""
        mail = kim_mail(sender, recipient, headers=headers)
        reply = await self.server.send(mail, sender, recipient, *more, **parameters)
        self.assertStarts(reply, "250")
        return mail

    async def relayed(self, count=1):
        await eventually(lambda: len(self.other.mails) >= count)
        return self.other.mails[count - 1]

    async def log_in(self, user, password=PASSWORD, protocol="smtp"):
        """The reply's code."""
        client = await getattr(self.server, protocol)()
        reply = await client.say(f"AUTH PLAIN {plain(user, password)}")
        client.close()
        return reply.split()[0]

    async def count(self, user):
        client = await self.server.pop3(user)
        count = await client.count()
        client.close()
        return count

    async def advance(self, seconds):
        """Let time pass, and the deleting that falls due."""
        host = self.server.host
        await host.office.scribe.flush()
        for step in (0, seconds):
            self.clock.advance(step)
            await host.retention.idle()
            await host.forgetting.idle()
        await host.store.collector.idle()
