"""Calls in both directions between the supervisor and a worker, as JSON over a socket pair."""

import itertools
import json
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from twisted.internet.defer import Deferred, fail
from twisted.internet.protocol import Factory, connectionDone
from twisted.logger import Logger
from twisted.protocols.basic import Int32StringReceiver
from twisted.python.failure import Failure

from kimfd.store.errors import StoreError

log = Logger()

Handlers = Mapping[str, Callable[..., Awaitable[Any]]]


class Gone(StoreError):
    """The other side cannot answer. To a worker, that is an outage of its shared state."""


class Channel(Int32StringReceiver):
    """A call is [number, name, arguments], and its answer [number, worked, result]."""

    MAX_LENGTH = 64 * 2**20

    def __init__(self, handlers: Handlers) -> None:
        self.closed: Deferred[None] = Deferred()
        self._handlers = handlers
        self._numbers = itertools.count(1)
        self._waiting: dict[int, Deferred[Any]] = {}

    def attach(self, reactor: Any, end: Any) -> None:
        """Takes over `end`, one of a socket pair."""
        factory = Factory.forProtocol(lambda: self)
        factory.noisy = False
        with end:
            end.setblocking(False)
            reactor.adoptStreamConnection(end.fileno(), end.family, factory)

    def call(self, name: str, *arguments: object) -> Deferred[Any]:
        if self.closed.called:
            return fail(Gone("the other process has ended"))
        number = next(self._numbers)

        def cancel(_: object) -> None:
            del self._waiting[number]

        answer = self._waiting[number] = Deferred(cancel)
        self._send(number, name, arguments)
        return answer

    def tell(self, name: str, *arguments: object) -> None:
        """A call that wants no answer."""
        self._send(0, name, arguments)

    def stringReceived(self, string: bytes) -> None:
        number, name_or_worked, content = json.loads(string)
        if isinstance(name_or_worked, str):
            Deferred.fromCoroutine(self._serve(number, name_or_worked, content))
        elif (answer := self._waiting.pop(number, None)) is not None:
            answer.callback(content if name_or_worked else Failure(Gone(content)))

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.closed.callback(None)
        while self._waiting:
            self._waiting.popitem()[1].errback(Gone("the other process has ended"))

    async def _serve(self, number: int, name: str, arguments: list[Any]) -> None:
        try:
            result = await self._handlers[name](*arguments)
            if number:
                self._send(number, True, result)
        except Exception as error:
            log.failure("The call {name} from another process failed", name=name)
            self._send(number, False, str(error))

    def _send(self, *message: object) -> None:
        if not self.closed.called:
            self.sendString(json.dumps(message).encode())
