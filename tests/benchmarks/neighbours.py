"""What the measured servers talk to, each run as a process of its own.

ti FOLDER                          the sandbox without its hosts
sink PORT CA CERT KEY TALLY        another provider; adds a line to TALLY for each mail
backend PORT CA CERT KEY           document management
bare PORT CA CERT KEY              TLS and nothing else
"""

import socket
import sys
import threading
import zlib
from contextlib import suppress
from pathlib import Path

from OpenSSL import SSL, crypto

from tests.benchmarks import wire
from tests.benchmarks.clients import PATTERN, filler
from tests.benchmarks.wire import LOOPBACK, Wire

READY = "is ready"
ORDER_SIZE = 24


def order(up, down):
    """Starts a request to `backend` or `bare`: so many bytes follow, and so many are wanted."""
    return b"%12d%12d" % (up, down)


def _read_order(data):
    return int(data[:12]), int(data[12:ORDER_SIZE])


def fingerprint(body):
    return f"{len(body)} {zlib.crc32(body)}"


def ti(folder):
    from twisted.internet import reactor

    from kimfd.host import Host
    from kimfd.sandbox.service import Sandbox

    sandbox = Sandbox(Path(folder), 0, reactor)
    for host in [service for service in sandbox if isinstance(service, Host)]:
        host.disownServiceParent()
    sandbox.privilegedStartService()
    sandbox.startService()
    reactor.addSystemEventTrigger("before", "shutdown", sandbox.stopService)
    print(READY, flush=True)
    reactor.run()


def sink(port, ca, cert, key, tally):
    replies = {
        b"EHLO": b"250-sink\r\n250-PIPELINING\r\n250-8BITMIME\r\n250-DSN\r\n250 SIZE\r\n",
        b"DATA": b"354 go on\r\n",
        b"QUIT": b"221 bye\r\n",
    }

    def talk(peer):
        peer.send(b"220 sink ESMTP\r\n")
        verb = None
        while verb != b"QUIT":
            verb = peer.line()[:4].upper()
            peer.send(replies.get(verb, b"250 ok\r\n"))
            if verb == b"DATA":
                body = peer.dotted().partition(b"\r\n\r\n")[2]
                with open(tally, "a") as file:
                    file.write(f"{fingerprint(body)}\n")
                peer.send(b"250 taken\r\n")

    _serve(port, wire.context(ca, (cert, key), server=True), talk)


def backend(port, ca, cert, key):
    def talk(peer):
        while True:
            start, size = b"", 0
            for block in peer.http_body(peer.http_head()[1]):
                start += block[: ORDER_SIZE - len(start)]
                size += len(block)
            up, down = _read_order(start or order(0, 0))
            if size != ORDER_SIZE + up:
                peer.send(b"HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\n\r\n")
                continue
            blocks = filler(down)
            head = b"HTTP/1.1 200 OK\r\nContent-Type: application/octet-stream\r\n"
            peer.send(head + b"Content-Length: %d\r\n\r\n" % down + next(blocks, b""))
            for block in blocks:
                peer.send(block)

    _serve(port, wire.context(ca, (cert, key), server=True), talk)


def bare(port, ca, cert, key):
    """With kimfd's TLS library, straight on the socket, and one connection at a time."""
    context = SSL.Context(SSL.TLS_SERVER_METHOD)
    context.use_certificate_file(cert, crypto.FILETYPE_PEM)
    context.use_privatekey_file(key)
    context.load_verify_locations(ca)
    context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT)
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    for plain in _connections(port):
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        peer = SSL.Connection(context, plain)
        peer.set_accept_state()
        with plain, suppress(SSL.Error):
            while True:
                up, down = _read_order(peer.recv(ORDER_SIZE))
                while up:
                    up -= len(peer.recv(min(up, 2**14)))
                for start in range(0, down, len(PATTERN)):
                    peer.sendall(memoryview(PATTERN)[: down - start])


def _connections(port):
    with socket.create_server((LOOPBACK, int(port)), backlog=1024) as listener:
        print(READY, flush=True)
        while True:
            yield listener.accept()[0]


def _serve(port, tls, talk):
    def attend(plain):
        with suppress(OSError), Wire(plain, tls, server_side=True) as peer:
            talk(peer)

    for plain in _connections(port):
        threading.Thread(target=attend, args=[plain], daemon=True).start()


if __name__ == "__main__":
    {each.__name__: each for each in (ti, sink, backend, bare)}[sys.argv[1]](*sys.argv[2:])
