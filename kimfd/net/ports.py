"""Listening sockets: bound here, or bound by a supervisor and handed down to its workers."""

import ctypes
import errno
import socket
import struct
import sys
from collections.abc import Mapping
from typing import Any

from twisted.internet.interfaces import IListeningPort

from kimfd.services import StartError

_BACKLOG = 1024

_SO_ATTACH_REUSEPORT_CBPF = 51
_IP_HEADER = 2**32 - 0x100000  # SKF_NET_OFF in linux/filter.h


class Ports:
    """`inherited` has the descriptors of bound sockets, by the names of their ports."""

    def __init__(self, reactor: Any, inherited: Mapping[str, int] | None = None) -> None:
        self._reactor = reactor
        self._inherited = dict(inherited or {})

    def listen(self, name: str, interface: str, port: int, factory: Any) -> IListeningPort:
        if name in self._inherited:
            bound = socket.socket(fileno=self._inherited.pop(name))
        else:
            bound = bind(name, interface, port)
        with bound:
            listening: IListeningPort = self._reactor.adoptStreamPort(
                bound.fileno(), bound.family, factory
            )
        return listening


def bind(name: str, interface: str, port: int, reuse: bool = False) -> socket.socket:
    bound = None
    try:
        [(family, *_, address), *_] = socket.getaddrinfo(
            interface, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST
        )
        bound = socket.socket(family)
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if reuse:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        bound.bind(address)
        bound.listen(_BACKLOG)
    except OSError as error:
        if bound is not None:
            bound.close()
        hint = "; ports below 1024 need root" if error.errno == errno.EACCES else ""
        raise StartError(
            f"{name} cannot listen on {interface} port {port}: {error.strerror}{hint}"
        ) from error
    bound.setblocking(False)
    return bound


def bind_by_peer(name: str, interface: str, port: int, count: int) -> list[socket.socket]:
    """Sockets on one port, such that all connections from one address arrive at the same."""
    if sys.platform != "linux":
        raise StartError(f"{name} can have several workers on Linux only")
    # SO_REUSEPORT would silently share the port with another server of this user.
    with bind(name, interface, port) as trial:
        port = trial.getsockname()[1]
    group = [bind(name, interface, port, reuse=True) for _ in range(count)]
    program = _choose_by_source(count)
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    reference = struct.pack("HP", len(program), ctypes.addressof(code))
    group[0].setsockopt(socket.SOL_SOCKET, _SO_ATTACH_REUSEPORT_CBPF, reference)
    return group


def _choose_by_source(count: int) -> list[tuple[int, int, int, int]]:
    """Classic BPF that gives the socket's place in its group; see socket(7)."""
    return [
        # Of IPv4, the source. Of IPv6, the end of the source's /64, since phones change the rest.
        (0x20, 0, 0, _IP_HEADER + 12),  # load four bytes
        (0x24, 0, 0, 0x9E3779B1),  # multiply and shift right, to mix the bits
        (0x74, 0, 0, 16),
        (0x94, 0, 0, count),  # modulo
        (0x16, 0, 0, 0),  # return
    ]
