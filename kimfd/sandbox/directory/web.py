"""The maintenance interface on the wire."""

import json
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import unquote

from cryptography import x509
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IProtocol
from twisted.internet.protocol import Protocol
from twisted.logger import Logger
from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET, Site

from kimfd.sandbox.directory.maintenance import Call, Reply

log = Logger()

MAX_BODY = 2**20

Answer = Callable[[Call], Awaitable[Reply]]


class MaintenanceSite(Site):
    """Keeps no access log (TIP1-A_5549)."""

    noisy = False

    def __init__(self, answer: Answer, reactor: Any) -> None:
        Site.__init__(self, _Calls(answer), parsePOSTFormSubmission=False, reactor=reactor)

    def turn_away(self, addr: object) -> IProtocol:
        return _Busy()

    def log(self, request: object) -> None:
        pass


class _Busy(Protocol):
    transport: Any

    def connectionMade(self) -> None:
        self.transport.write(b"HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n")
        self.transport.loseConnection()


class _Calls(Resource):
    isLeaf = True

    def __init__(self, answer: Answer) -> None:
        Resource.__init__(self)
        self._answer = answer

    def render(self, request: Any) -> int:
        Deferred.fromCoroutine(self._respond(request))
        return NOT_DONE_YET

    async def _respond(self, request: Any) -> None:
        ended = request.notifyFinish().addErrback(lambda _: None)
        try:
            call = _read(request)
            reply = Reply(413) if len(call.body) > MAX_BODY else await self._answer(call)
        except Exception:
            log.failure("The sandbox's directory failed")
            reply = Reply(500)
        if ended.called:
            return
        body = b"" if reply.body is None else reply.body
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        request.setResponseCode(reply.status)
        request.setHeader("Content-Length", str(len(body)))
        request.defaultContentType = b"application/json" if body else None
        request.write(body)
        request.finish()


def _read(request: Any) -> Call:
    return Call(
        _text(request.method),
        tuple(unquote(segment) for segment in _text(request.path).split("/")[1:]),
        {_text(name): _text(values[0]) for name, values in request.args.items()},
        _text(request.getHeader(b"content-type") or b"").partition(";")[0].strip().lower(),
        request.content.read(MAX_BODY + 1),
        _provider(request.transport.getHandle().get_peer_certificate(as_cryptography=True)),
    )


def _provider(certificate: x509.Certificate) -> str:
    """The "a" in the name mail.a.kim.telematik."""
    names = certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return "".join(str(name.value) for name in names).split(".")[-3:][0]


def _text(raw: bytes) -> str:
    return raw.decode(errors="replace")
