"""A stand-in for the operator's mail relay, which keeps every mail in a folder."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from OpenSSL import SSL
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IOpenSSLServerConnectionCreator
from twisted.internet.protocol import Factory
from twisted.mail.interfaces import IMessageDelivery, IMessageSMTP
from twisted.mail.smtp import ESMTP, SMTPServerError
from twisted.protocols.tls import TLSMemoryBIOFactory
from zope.interface import implementer

from kimfd.files import make_folder, replace
from kimfd.pki.identity import Identity
from kimfd.pki.tls import make_context
from kimfd.sandbox.tcp import TCPServer
from kimfd.services import Stack, Threads
from kimfd.store.sql import new_id

MAX_SIZE = 1024 * 1024

Keep = Callable[[bytes], Deferred[None]]


class MailSink(Stack):
    """SMTP over implicit TLS. The names of the `*.eml` files sort by time."""

    def __init__(
        self, reactor: Any, port: int, identities: Sequence[Identity], folder: Path
    ) -> None:
        Stack.__init__(self)
        self._folder = folder
        self._disk = self.add(Threads(reactor, "mail-sink", 1))
        smtp = Factory.forProtocol(lambda: _Receiver(self._keep))
        tls = TLSMemoryBIOFactory(_AnyClient(identities), False, smtp, reactor)
        smtp.noisy = tls.noisy = False
        self._server = self.add(TCPServer(reactor, "the mail sink", port, tls))

    @property
    def port(self) -> int:
        return self._server.port

    def startService(self) -> None:
        make_folder(self._folder)
        Stack.startService(self)

    def _keep(self, content: bytes) -> Deferred[None]:
        return self._disk.run(replace, self._folder / f"{new_id()}.eml", content)


@implementer(IOpenSSLServerConnectionCreator)
class _AnyClient:
    def __init__(self, identities: Sequence[Identity]) -> None:
        self._context = make_context(identities, SSL.VERIFY_NONE)

    def serverConnectionForTLS(self, tlsProtocol: object) -> SSL.Connection:
        return SSL.Connection(self._context, None)


class _Receiver(ESMTP):
    host = b"localhost"
    noisy = False

    def __init__(self, keep: Keep) -> None:
        ESMTP.__init__(self)
        self.delivery = _Delivery(keep)


@implementer(IMessageDelivery)
class _Delivery:
    def __init__(self, keep: Keep) -> None:
        self._keep = keep

    def receivedHeader(self, helo: object, origin: object, recipients: object) -> None:
        return None

    def validateFrom(self, helo: object, origin: object) -> object:
        return origin

    def validateTo(self, user: object) -> Callable[[], "_Message"]:
        return lambda: _Message(self._keep)


@implementer(IMessageSMTP)
class _Message:
    def __init__(self, keep: Keep) -> None:
        self._keep = keep
        self._content = bytearray()

    def lineReceived(self, line: bytes) -> None:
        self._content += line + b"\r\n"
        if len(self._content) > MAX_SIZE:
            raise SMTPServerError(552, "the mail is too large")

    def eomReceived(self) -> Deferred[None]:
        return self._keep(bytes(self._content))

    def connectionLost(self) -> None:
        self._content.clear()
