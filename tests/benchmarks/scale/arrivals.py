"""An open loop: operations begin on time, however many are still under way."""

import ssl
import threading
import time
from collections import Counter, defaultdict
from itertools import chain

from tests.benchmarks.meter import Meter
from tests.benchmarks.runs import percentile
from tests.benchmarks.wire import WrongAnswer

_MOST_UNDER_WAY = 3000
_TEMPORARY = (b"421 ", b"454 ", b"-ERR [SYS/TEMP] Too many")
# Python 3.11.2 has the last of them for an end of file in the handshake.
_HUNG_UP = (ConnectionResetError, BrokenPipeError, ssl.SSLEOFError, ssl.SSLZeroReturnError)


class Closed(Exception):
    """The server has hung up before the handshake, as it does past a limit."""


def connect(kind, port, tls):
    try:
        return kind.to(port, tls)
    except _HUNG_UP as error:
        raise Closed from error


def at_random(rng, rate, seconds):
    """The times of a Poisson process that happens to meet its mean."""
    return [rng.uniform(0, seconds) for _ in range(round(rate * seconds))]


class Tally:
    """Latencies count from when an operation was due, so a late start hides nothing."""

    def __init__(self):
        self.latencies = defaultdict(list)
        self.refused, self.closed, self.errors = Counter(), Counter(), Counter()
        self.offered, self.causes = Counter(), Counter()
        self._lock = threading.Lock()

    def run(self, server, schedule, seconds, settle=lambda: None):
        """`schedule` has a time, a name and a function for each operation."""
        self.offered.update(name for _, name, _ in schedule)
        room = threading.Semaphore(_MOST_UNDER_WAY)
        own = time.process_time()
        with Meter(server.roots) as meter:
            began = time.monotonic()
            for at, name, work in sorted(schedule, key=lambda entry: entry[0]):
                time.sleep(max(0, began + at - time.monotonic()))
                room.acquire()
                arguments = name, work, began + at, room
                threading.Thread(target=self._attempt, args=arguments, daemon=True).start()
            time.sleep(max(0, began + seconds - time.monotonic()))
            for _ in range(_MOST_UNDER_WAY):
                room.acquire()
            settle()
            self.seconds = time.monotonic() - began
        self.cores, self.peak_memory = meter.cpu / self.seconds, meter.peak_memory
        self.own_cores = (time.process_time() - own) / self.seconds
        return self

    def _attempt(self, name, work, due, room):
        try:
            work()
            with self._lock:
                self.latencies[name].append(time.monotonic() - due)
        except Exception as error:
            with self._lock:
                self._note(name, error)
        finally:
            room.release()

    def _note(self, name, error):
        reply = error.args[0] if isinstance(error, WrongAnswer) and error.args else None
        if isinstance(error, Closed):
            self.closed[name] += 1
        elif isinstance(reply, bytes) and reply.startswith(_TEMPORARY):
            self.refused[name] += 1
        else:
            self.errors[name] += 1
            self.causes[f"{name}: {error!r}"[:200]] += 1

    def served(self, name=None):
        return self.latencies[name] if name else list(chain(*self.latencies.values()))

    def times(self, name=None):
        """The median, p99 and longest, in ms."""
        found = self.served(name)
        return [
            f"{percentile(found, share) * 1000:.0f}" if found else "" for share in (0.5, 0.99, 1)
        ]

    def faults(self):
        return [f"Error, {count} times: `{cause}`" for cause, count in self.causes.most_common(5)]
