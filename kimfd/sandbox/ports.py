"""Which port each part of the sandbox gets."""

import socket

DEFAULT_BASE = 24000
HIGHEST_BASE = 65535 - 99

LOOPBACK = "127.0.0.1"

# Distances from the base. Client makers write them into their settings, so they never change.
_OFFSETS = {"a.smtps": 0, "a.pop3s": 1, "b.smtps": 10, "b.pop3s": 11, "trust.http": 20}


class Ports:
    """The providers' configurations name each other's ports, so all are chosen before any listens.

    Free ports are held until `release`, so that no other program is given them meanwhile.
    """

    def __init__(self, base: int) -> None:
        self._held: list[socket.socket] = []
        self._ports = {
            name: base + offset if base else self._hold() for name, offset in _OFFSETS.items()
        }

    def __getitem__(self, name: str) -> int:
        return self._ports[name]

    def of(self, owner: str) -> dict[str, int]:
        prefix = f"{owner}."
        return {n.removeprefix(prefix): p for n, p in self._ports.items() if n.startswith(prefix)}

    def release(self) -> None:
        while self._held:
            self._held.pop().close()

    def _hold(self) -> int:
        holder = socket.socket()
        self._held.append(holder)
        holder.bind((LOOPBACK, 0))
        return int(holder.getsockname()[1])
