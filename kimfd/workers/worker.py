"""A worker process: an ordinary host on the supervisor's ports, which ends with the supervisor."""

import pickle
import signal
import socket
import sys
from contextlib import suppress
from typing import Any

import attrs
from twisted.internet.error import ReactorNotRunning
from twisted.logger import LogEvent, formatEvent, globalLogBeginner

from kimfd.config import ConfigError
from kimfd.crew import Crew
from kimfd.host import Host
from kimfd.host.base import Assignment
from kimfd.host.keyring import Packed
from kimfd.net.ports import Ports
from kimfd.ops import process
from kimfd.services import StartError
from kimfd.workers.channel import Channel, Gone
from kimfd.workers.orders import CHANNEL, Orders


class _Member(Crew):
    def __init__(self, orders: Orders, channel: Channel) -> None:
        super().__init__(orders.number, orders.size)
        self._channel = channel

    async def ask_all(self, topic: str) -> list[Any]:
        try:
            return list(await self._channel.call("ask_all", topic))
        except Gone:
            return await super().ask_all(topic)


@attrs.frozen
class _SupervisorsBoard:
    _channel: Channel

    async def count(self, key: str, window: int) -> tuple[int, float]:
        count, left = await self._channel.call("count", key, window)
        return count, left

    async def take(self, key: str, holder: str, seconds: int) -> bool:
        return bool(await self._channel.call("take", key, holder, seconds))

    async def keep(self, key: str, holder: str, seconds: int) -> bool:
        return bool(await self._channel.call("keep", key, holder, seconds))

    async def give_back(self, key: str, holder: str) -> None:
        self._channel.tell("give_back", key, holder)


def run(orders: Orders, reactor: Any) -> None:
    async def answer(topic: str) -> Any:
        return host.crew.own_answer(topic)

    async def reload() -> Packed:
        await host.reload()
        return host.keyring.packed()

    def pass_on(event: LogEvent) -> None:
        text = formatEvent(event)
        if failure := event.get("log_failure"):
            text += f"\n{failure.getTraceback()}"
        channel.tell("log", event["log_level"].name, event.get("log_namespace", ""), text)

    def stop(_: None) -> None:
        with suppress(ReactorNotRunning):
            reactor.stop()

    if orders.config.host.pin_workers:
        process.keep_to_one_core(orders.number)
    channel = Channel({"answer": answer, "reload": reload})
    channel.attach(reactor, socket.socket(fileno=CHANNEL))
    channel.closed.addCallback(stop)
    crew, ports = _Member(orders, channel), Ports(reactor, orders.ports)
    given = Assignment(orders.config, crew, ports, _SupervisorsBoard(channel), orders.identities)
    host = Host(orders.file, reactor, given=given)
    observer: Any = host.log_files or pass_on
    globalLogBeginner.beginLoggingTo([observer], redirectStandardIO=False)
    host.privilegedStartService()
    host.startService()
    reactor.addSystemEventTrigger("before", "shutdown", host.stopService)
    process.spare_the_collector()
    reactor.run()


def main() -> None:
    from twisted.internet import reactor

    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # the supervisor passes it on
    process.return_large_blocks()
    try:
        run(pickle.load(sys.stdin.buffer), reactor)
    except (ConfigError, StartError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
