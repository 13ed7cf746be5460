"""One measured run: concurrent clients against one server."""

import math
import signal
import threading
import time
from contextlib import ExitStack, contextmanager

import attrs

from tests.benchmarks.meter import Meter
from tests.benchmarks.wire import check
from tests.benchmarks.world import Process, scratch
from tests.support.sandboxes import BIN

PY_SPY = BIN / "py-spy"

_SAMPLING = "--native", "--threads", "--rate", 25  # native stacks are too slow for the usual 100
_AFTERMATH = 0.1  # for what a server does after its last answer, such as closing and logging


def together(work, clients):
    """Call `work(number)` in so many threads, and raise the first failure."""
    failures = []

    def guarded(number):
        try:
            work(number)
        except Exception as failure:
            failures.append(failure)

    # Daemons, so that an interrupt need not wait for them.
    threads = [threading.Thread(target=guarded, args=[n], daemon=True) for n in range(clients)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    if failures:
        raise failures[0]


def percentile(values, share):
    return sorted(values)[math.ceil(share * len(values)) - 1]


@attrs.frozen
class Result:
    operations: int
    cpu: float
    seconds: float
    p99: float
    peak_memory: int

    @property
    def per_cpu_second(self):
        return self.operations / self.cpu

    @property
    def per_second(self):
        return self.operations / self.seconds


@attrs.define
class Run:
    clients: int
    each: int
    """Operations per client."""
    size: int = 0
    profile: str | None = None
    """A file to which py-spy's samples are added."""
    result: Result | None = None
    _latencies: list = attrs.Factory(list)

    @property
    def operations(self):
        return self.clients * self.each

    @contextmanager
    def operation(self):
        began = time.perf_counter()
        yield
        self._latencies.append(time.perf_counter() - began)

    def measure(self, roots, client, settle=lambda: None):
        """Counts from the first client's start until `settle` returns."""
        with self._profiling(roots[0]), Meter(roots) as meter:
            began = time.perf_counter()
            together(client, self.clients)
            settle()
            seconds = time.perf_counter() - began
            time.sleep(_AFTERMATH)
        check(len(self._latencies) == self.operations, "operations are missing")
        p99 = percentile(self._latencies, 0.99)
        self.result = Result(self.operations, meter.cpu, seconds, p99, meter.peak_memory)

    @contextmanager
    def _profiling(self, pid):
        if self.profile is None:
            yield
            return
        with ExitStack() as stack:
            folder = scratch(stack)
            options = "--format", "raw", "--output", folder / "samples"
            spy = Process(stack, folder, PY_SPY, "record", "--pid", pid, *_SAMPLING, *options)
            spy.wait_until(lambda: "Sampling process" in spy.output())
            yield
            spy.stop(signal.SIGINT)
            with open(self.profile, "a") as file:
                file.write((folder / "samples").read_text())
