"""A TCP proxy on loopback that loses connections or goes silent on request.

It runs in threads, because a host blocks the reactor while it starts.
"""

import socket
import threading
from contextlib import suppress


class Proxy:
    def __init__(self, case, port):
        self._to = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = [self._listener]
        self._cut = None
        self._flowing = threading.Event()
        self.thaw()
        case.addCleanup(self._close)
        _spawn(self._accept)

    def freeze(self):
        self._flowing.clear()

    def thaw(self):
        self._flowing.set()

    def cut(self, at, after, delivered):
        """End the next connection whose client sends `after` and then `at`, with no answer."""
        self._cut = (at, after, delivered)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server = socket.create_connection(self._to)
                for each in (client, server):
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._sockets.append(each)
                _spawn(self._pump, client, server)
                _spawn(self._pump, server, client)

    def _pump(self, source, sink):
        armed = False
        with suppress(OSError):
            while data := source.recv(65536):
                self._flowing.wait()
                if cut := self._cut:
                    at, after, delivered = cut
                    armed = armed or after in data
                    if armed and at in data:
                        self._cut = None
                        source.shutdown(socket.SHUT_RDWR)
                        sink.sendall(data if delivered else b"")
                        break
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)

    def _close(self):
        self.thaw()
        for each in self._sockets:
            with each, suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)


def _spawn(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()
