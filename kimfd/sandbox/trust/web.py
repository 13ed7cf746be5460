"""The download point of the trust list and the OCSP responder, as web resources.

The callables that they are given run in a thread, and may block.
"""

import hashlib
from collections.abc import Callable
from datetime import UTC, datetime
from http import HTTPStatus
from pathlib import PurePosixPath

import attrs
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger
from twisted.web.resource import EncodingResourceWrapper, Resource
from twisted.web.server import NOT_DONE_YET, GzipEncoderFactory, Request

from kimfd.sandbox.trust.responder import Responder
from kimfd.sandbox.trust.tsl import BACKUP_PATH, OCSP_PATH, PRIMARY_PATH
from kimfd.services import Threads

log = Logger()


def trust_resources(
    current_list: Callable[[], bytes],
    responder: Responder,
    responder_is_up: Callable[[], bool],
    threads: Threads,
    clock: IReactorTime,
) -> Resource:
    """Every address that `build_list` writes into a list."""
    root = Resource()
    for path in map(PurePosixPath, (PRIMARY_PATH, BACKUP_PATH)):
        root.putChild(path.parent.name.encode(), DownloadPoint(path.stem, current_list, threads))
    ocsp = OCSPResource(responder, responder_is_up, threads, clock)
    root.putChild(OCSP_PATH.lstrip("/").encode(), ocsp)
    return root


class DownloadPoint(Resource):
    """A folder with the list and its hash file."""

    def __init__(self, stem: str, current_list: Callable[[], bytes], threads: Threads) -> None:
        Resource.__init__(self)

        def document() -> _Reply:
            return _Reply(current_list(), "application/vnd.etsi.tsl+xml")

        def digest() -> _Reply:
            return _Reply(f"{hashlib.sha256(current_list()).hexdigest()}\n".encode())

        for suffix, make in {"xml": document, "sha2": digest}.items():
            file = EncodingResourceWrapper(_File(make, threads), [GzipEncoderFactory()])
            self.putChild(f"{stem}.{suffix}".encode(), file)


class OCSPResource(Resource):
    def __init__(
        self, responder: Responder, is_up: Callable[[], bool], threads: Threads, clock: IReactorTime
    ) -> None:
        Resource.__init__(self)
        self._responder = responder
        self._is_up = is_up
        self._threads = threads
        self._clock = clock

    def render_POST(self, request: Request) -> int:
        assert request.content is not None
        now = datetime.fromtimestamp(self._clock.seconds(), UTC)
        return _send(request, self._threads.run(self._answer, request.content.read(), now))

    def _answer(self, body: bytes, now: datetime) -> "_Reply":
        if not self._is_up():
            return _Reply(b"The responder is switched off.\n", code=HTTPStatus.SERVICE_UNAVAILABLE)
        return _Reply(self._responder.answer(body, now), "application/ocsp-response")


@attrs.frozen
class _Reply:
    body: bytes
    content_type: str = "text/plain"
    code: HTTPStatus = HTTPStatus.OK


class _File(Resource):
    def __init__(self, make: Callable[[], _Reply], threads: Threads) -> None:
        Resource.__init__(self)
        self._make = make
        self._threads = threads

    def render_GET(self, request: Request) -> int:
        return _send(request, self._threads.run(self._make))


def _send(request: Request, coming: Deferred[_Reply]) -> int:
    """Send the reply once it is there, unless the client has left by then."""
    gone = request.notifyFinish().addErrback(lambda _: None)

    async def send() -> None:
        reply = _Reply(b"See the sandbox's log.\n", code=HTTPStatus.INTERNAL_SERVER_ERROR)
        with log.failuresHandled("The trust service cannot answer"):
            reply = await coming
        if not gone.called:
            request.setResponseCode(reply.code)
            request.setHeader("Content-Type", reply.content_type)
            request.setHeader("Content-Length", str(len(reply.body)))
            request.write(reply.body)
            request.finish()

    Deferred.fromCoroutine(send())
    return NOT_DONE_YET
