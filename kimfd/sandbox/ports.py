"""Which port each part of the sandbox gets."""

import errno
import socket
from contextlib import ExitStack

DEFAULT_BASE = 24000
HIGHEST_BASE = 65535 - 99

LOOPBACK = "127.0.0.1"

# Distances from the base. Client makers write them into their settings, so they never change.
_OFFSETS = {
    "a.smtps": 0,
    "a.pop3s": 1,
    "a.kas": 2,
    "a.account_manager": 3,
    "a.admin": 4,
    "b.smtps": 10,
    "b.pop3s": 11,
    "b.kas": 12,
    "b.account_manager": 13,
    "b.admin": 14,
    "trust.http": 20,
    "dns.port": 21,
    "directory.ldaps": 22,
    "directory.rest": 23,
    "mail.sink": 24,
    "stand-in.docv": 25,
    "stand-in.sgd": 26,
    "epa.gateway": 30,
    "epa.ti": 31,
    "epa.admin": 32,
}


class Ports:
    """The providers' configurations name each other's ports, so all are chosen before any listens.

    Free ports are held until `release`, so that no other program is given them meanwhile.
    """

    def __init__(self, base: int) -> None:
        self._held = ExitStack()
        self._ports = {
            name: base + offset if base else _hold(self._held) for name, offset in _OFFSETS.items()
        }

    def __getitem__(self, name: str) -> int:
        return self._ports[name]

    def of(self, owner: str) -> dict[str, int]:
        prefix = f"{owner}."
        return {n.removeprefix(prefix): p for n, p in self._ports.items() if n.startswith(prefix)}

    def release(self) -> None:
        self._held.close()


def free_port() -> int:
    with ExitStack() as held:
        return _hold(held)


def _hold(held: ExitStack) -> int:
    """Take a port that is free for both TCP and UDP."""
    while True:
        tcp = held.enter_context(socket.socket())
        udp = held.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        tcp.bind((LOOPBACK, 0))
        try:
            udp.bind(tcp.getsockname())
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
        else:
            return int(tcp.getsockname()[1])
