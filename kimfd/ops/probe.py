"""What each worker measures, and reports to the one that serves the admin port."""

import functools
import os
import time
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypedDict

from twisted.application.service import Service
from twisted.internet.interfaces import IReactorTime
from twisted.logger import ILogObserver, LogEvent, globalLogPublisher
from zope.interface import implementer

from kimfd.meter import Meter, Series, overheard
from kimfd.net.listener import Listener
from kimfd.pki.errors import Refused
from kimfd.pki.tsl.keeper import Keeper

TOPIC = "monitoring"
KEPT_REFUSALS = 200

_PULSE = 0.25
_MAX_WORDS = 600
_MAX_CAUSES = 4


class Report(TypedDict):
    counts: list[tuple[Series, float]]
    """Since the last report, so that no sum falls when a worker is replaced."""
    refusals: list[tuple[float, str, str, str]]
    """Time, port, cause and words; likewise."""
    connections: dict[str, int]
    faults: list[str]
    memory: int


class Probe(Service):
    def __init__(
        self,
        reactor: IReactorTime,
        clock: IReactorTime,
        listeners: Mapping[str, Listener],
        keepers: Mapping[str, Keeper],
        meters: Sequence[Meter],
        explain: bool,
    ) -> None:
        self._reactor = reactor
        self._clock = clock
        self._listeners = listeners
        self._keepers = keepers
        self._meter = Meter()
        self._meters = [*meters, self._meter]
        self._explain = explain
        self._refusals: deque[tuple[float, str, str, str]] = deque(maxlen=KEPT_REFUSALS)
        self._cpu_time = 0.0
        self._overhearer = _Overhearer()

    def startService(self) -> None:
        Service.startService(self)
        self._await_pulse()
        if self._explain:
            globalLogPublisher.addObserver(self._overhearer)
            for port, listener in self._listeners.items():
                listener.meter.on_refusal = functools.partial(self._note_refusal, port)

    def stopService(self) -> None:
        Service.stopService(self)
        self._timer.cancel()
        globalLogPublisher.removeObserver(self._overhearer)

    def report(self) -> Report:
        before, self._cpu_time = self._cpu_time, time.process_time()
        self._meter.count("cpu_seconds", by=self._cpu_time - before)
        counts = [item for meter in self._meters for item in meter.take().items()]
        for port, listener in self._listeners.items():
            counts += [((s[0], port, *s[1:]), n) for s, n in listener.meter.take().items()]
        refusals = list(self._refusals)
        self._refusals.clear()
        return Report(
            counts=counts,
            refusals=refusals,
            connections={port: each.connections for port, each in self._listeners.items()},
            faults=self._faults(),
            memory=_resident_memory(),
        )

    def _faults(self) -> list[str]:
        found = [f"{name}: is closed" for name, each in self._listeners.items() if not each.is_open]
        for name, keeper in self._keepers.items():
            try:
                keeper.usable_list()
            except Refused as refusal:
                found.append(f"verifiers.{name}: {refusal}")
        return found

    def _await_pulse(self) -> None:
        self._timer = self._reactor.callLater(_PULSE, self._pulse, time.monotonic() + _PULSE)

    def _pulse(self, due: float) -> None:
        self._meter.observe(max(0, time.monotonic() - due), "reactor_lag")
        self._await_pulse()

    def _note_refusal(self, port: str, cause: str, words: str) -> None:
        self._refusals.append((self._clock.seconds(), port, cause, words[:_MAX_WORDS].strip()))


@implementer(ILogObserver)
class _Overhearer:
    """The cause of a refused request is often in the log alone."""

    def __call__(self, event: LogEvent) -> None:
        causes, cause = overheard.get(), event.get("cause") or event.get("reason")
        if causes is not None and len(causes) < _MAX_CAUSES and isinstance(cause, str):
            causes += [] if cause in causes else [cause]


def _resident_memory() -> int:
    with suppress(OSError):  # the kernel answers from memory
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    return 0
