"""The process that `twistd` runs when a host has several workers. It serves no client."""

import os
import pickle
import socket
import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import attrs
from twisted.application.service import Service
from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.error import ProcessExitedAlready
from twisted.internet.interfaces import IDelayedCall
from twisted.internet.protocol import ProcessProtocol
from twisted.logger import Logger, LogLevel
from twisted.python.failure import Failure

from kimfd.config import Config
from kimfd.crew import Crew
from kimfd.host import Host
from kimfd.host.base import Assignment
from kimfd.host.keyring import Packed
from kimfd.net.ports import Ports, bind, bind_by_peer
from kimfd.services import StartError
from kimfd.store.errors import StoreError
from kimfd.store.pairing import pair
from kimfd.store.schema import migrate
from kimfd.store.shared.board import MemoryBoard
from kimfd.workers.channel import Channel, Gone, Handlers
from kimfd.workers.orders import CHANNEL, Orders

log = Logger()

_SHORTEST_PAUSE = 0.1
_LONGEST_PAUSE = 10
_ANSWER_TIMEOUT = 5
_STOP_MARGIN = 30
"""What a worker may take beyond `host.stop_timeout` before it is killed."""


class Supervisor(Service):
    def __init__(self, file: Path, config: Config, identities: Packed, reactor: Any) -> None:
        self._file = file.absolute()
        self._config = config
        self._identities = identities
        self._reloads_asked = self._reloads_done = 0
        self._reactor = reactor
        self._size = config.host.workers
        self._sockets: dict[str, list[socket.socket]] = {}
        self._workers: dict[int, _Worker] = {}
        self._restarts: dict[int, IDelayedCall] = {}
        board = MemoryBoard(reactor)
        self._handlers: Handlers = {
            "count": board.count,
            "take": board.take,
            "keep": board.keep,
            "give_back": board.give_back,
            "ask_all": self._ask_all,
            "log": _log,
        }

    def privilegedStartService(self) -> None:
        for name, section in _ports(self._config):
            place = (name, section.interface, section.port)
            if name == "gateway":
                # Its sessions hang on TLS sessions, which only the worker that made them resumes.
                self._sockets[name] = bind_by_peer(*place, self._size)
            else:
                self._sockets[name] = [bind(*place)] * (1 if name == "admin" else self._size)

    def startService(self) -> None:
        # What would stop every worker is said once, and at the shell. By now we are their user.
        given = Assignment(self._config, Crew(), Ports(self._reactor), None, self._identities)
        Host(self._file, self._reactor, given=given)
        try:
            with closing(self._config.store.engine.connect(patient=True)) as connection:
                migrate(connection)
                pair(connection, self._config.store.blob_folder)
        except StoreError as error:
            raise StartError(f"cannot open the store: {error}") from error
        Service.startService(self)
        for number in range(self._size):
            self._start(number, _SHORTEST_PAUSE)

    def stopService(self) -> Deferred[Any]:
        Service.stopService(self)
        while self._restarts:
            self._restarts.popitem()[1].cancel()
        for sockets in self._sockets.values():
            for each in sockets:
                each.close()
        self._signal("TERM")
        patience = self._config.host.stop_timeout + _STOP_MARGIN
        timer = self._reactor.callLater(patience, self._signal, "KILL")
        ended = DeferredList([worker.ended for worker in self._workers.values()])
        return ended.addCallback(lambda _: timer.cancel() if timer.active() else None)

    def reload(self) -> None:
        self._reloads_asked += 1
        for worker in self._workers.values():
            Deferred.fromCoroutine(self._reload(worker))

    async def _reload(self, worker: "_Worker") -> None:
        """Only a worker can tell which of the new identities are usable."""
        number = self._reloads_asked
        with suppress(Gone):
            identities = await worker.channel.call("reload")
            if number > self._reloads_done:
                self._identities, self._reloads_done = identities, number

    def _start(self, number: int, pause: float) -> None:
        self._restarts.pop(number, None)
        try:
            worker = self._workers[number] = self._spawn(number)
        except OSError as error:
            log.error("Worker {number} cannot start: {cause}", number=number, cause=str(error))
            self._start_later(number, pause)
            return
        worker.ended.addCallback(self._replace, number, pause, self._reactor.seconds())
        log.info("Worker {number} runs as process {pid}", number=number, pid=worker.transport.pid)
        if self._reloads_done < self._reloads_asked:
            Deferred.fromCoroutine(self._reload(worker))

    def _start_later(self, number: int, pause: float) -> None:
        longer = min(2 * pause, _LONGEST_PAUSE)
        self._restarts[number] = self._reactor.callLater(pause, self._start, number, longer)

    def _spawn(self, number: int) -> "_Worker":
        sockets = {n: s[number].fileno() for n, s in self._sockets.items() if number < len(s)}
        inherited = {name: CHANNEL + place for place, name in enumerate(sockets, 1)}
        orders = Orders(self._file, self._config, number, self._size, inherited, self._identities)
        worker = _Worker(Channel(self._handlers), pickle.dumps(orders))
        ours, theirs = socket.socketpair()
        descriptors = {inherited[name]: descriptor for name, descriptor in sockets.items()}
        with theirs:  # if the rest fails, closing it ends the channel too
            worker.channel.attach(self._reactor, ours)
            self._reactor.spawnProcess(
                worker,
                sys.executable,
                [sys.executable, "-P", "-m", "kimfd.workers.worker", str(number)],
                env=os.environ,
                childFDs={0: "w", 1: 1, 2: "r", CHANNEL: theirs.fileno(), **descriptors},
            )
        return worker

    def _replace(self, cause: str, number: int, pause: float, started_at: float) -> None:
        del self._workers[number]
        if self.running:
            log.error("Worker {number} has ended by {cause}", number=number, cause=cause)
            if self._reactor.seconds() - started_at > _LONGEST_PAUSE:
                pause = _SHORTEST_PAUSE
            self._start_later(number, pause)

    def _signal(self, name: str) -> None:
        for worker in self._workers.values():
            with suppress(ProcessExitedAlready):
                worker.transport.signalProcess(name)

    async def _ask_all(self, topic: str) -> list[Any]:
        calls = [
            worker.channel.call("answer", topic).addTimeout(_ANSWER_TIMEOUT, self._reactor)
            for _, worker in sorted(self._workers.items())
        ]
        outcomes = await DeferredList(calls, consumeErrors=True)
        return [answer for worked, answer in outcomes if worked]


class _Worker(ProcessProtocol):
    transport: Any

    def __init__(self, channel: Channel, orders: bytes) -> None:
        self.channel = channel
        self.ended: Deferred[str] = Deferred()
        self._orders = orders

    def connectionMade(self) -> None:
        self.transport.write(self._orders)
        self.transport.closeStdin()

    def errReceived(self, data: bytes) -> None:
        log.error("A worker says: {text}", text=data.decode(errors="replace").strip())

    def processEnded(self, reason: Failure) -> None:
        end: Any = reason.value
        self.ended.callback(f"signal {end.signal}" if end.signal else f"exit {end.exitCode}")


def _ports(config: Config) -> Iterator[tuple[str, Any]]:
    for name, section in attrs.asdict(config, recurse=False).items():
        if hasattr(section, "interface") and hasattr(section, "port"):
            yield name, section


async def _log(level: str, namespace: str, text: str) -> None:
    Logger(namespace).emit(LogLevel.levelWithName(level), "{text}", text=text)
