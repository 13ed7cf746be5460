"""An SMTP or POP3 server without sockets, store or password hashes."""

import base64

from twisted.cred.error import UnauthorizedLogin
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport

from kimfd.accounts.address import Address
from kimfd.accounts.records import Account
from kimfd.mail.dialogue import Surroundings
from kimfd.mail.settings import SMTPSettings
from kimfd.net.conversation import Timing

USER, PASSWORD = b"al@a.kim.telematik", b"pass word"
ACCOUNT = Account("1", Address(USER.decode()), "", None, 0)
PLAIN = base64.b64encode(b"\0" + USER + b"\0" + PASSWORD)
SETTINGS = SMTPSettings(verifier="ca-file")


class Door:
    """Stands for the portal."""

    opened = False

    async def login(self, credentials, mind, interface):
        if (credentials.username, credentials.password) != (USER, PASSWORD):
            raise UnauthorizedLogin("wrong")
        self.opened = True
        return interface, ACCOUNT, None


def talk(build, blocks):
    """All that the server says, which `build` makes from its surroundings."""
    clock, transport = Clock(), StringTransport(lenient=True)
    server = build(Surroundings(SETTINGS, Door(), Timing(clock, clock, 600)))
    server.makeConnection(transport)
    for block in blocks:
        server.dataReceived(block)
        clock.advance(0)
    server.connectionLost()
    assert server.finished().called and not clock.getDelayedCalls()
    assert server.REPLIES.crashed.encode() not in transport.value()
    return transport.value()
