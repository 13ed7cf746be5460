"""Plain HTTP on loopback, for the sandbox's neighbours that take only small requests."""

from typing import Any

from twisted.web.resource import Resource
from twisted.web.server import Request, Site

from kimfd.sandbox.ports import LOOPBACK
from kimfd.sandbox.tcp import TCPServer

MAX_BODY = 16 * 1024

_TOO_LARGE = b"HTTP/1.1 413 Content Too Large\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"


class HTTPServer(TCPServer):
    """Keeps no access log."""

    def __init__(self, reactor: Any, title: str, port: int, root: Resource) -> None:
        site = _Site(root, _Request, parsePOSTFormSubmission=False)
        TCPServer.__init__(self, reactor, title, port, site)

    @property
    def url(self) -> str:
        return f"http://{LOOPBACK}:{self.port}"


class _Site(Site):
    noisy = False

    def log(self, request: object) -> None:
        pass


class _Request(Request):
    """Refuses a large body as it arrives, where Twisted would spool all of it first."""

    _received = 0

    def gotLength(self, length: int | None) -> None:
        Request.gotLength(self, 0)  # in memory, whatever length is announced

    def handleContentChunk(self, data: bytes) -> None:
        before, self._received = self._received, self._received + len(data)
        if self._received <= MAX_BODY:
            Request.handleContentChunk(self, data)
        elif before <= MAX_BODY:
            self.channel.write(_TOO_LARGE)
            self.channel.loseConnection()

    def process(self) -> None:
        if self._received <= MAX_BODY:
            Request.process(self)
