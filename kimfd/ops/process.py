"""Make the process fit for a server."""

import ctypes
import gc
import os
import platform
import resource
from contextlib import suppress

from twisted.logger import Logger

log = Logger()

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def allow_many_files() -> None:
    """The usual soft limit of 1024 descriptors is far below the connection limits."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65536 if hard == resource.RLIM_INFINITY else hard
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def keep_to_one_core(number: int) -> None:
    """Threads that pass Python's lock between cores spend much of their time waking each other.

    It holds for the calling thread and for those that start later.
    """
    cores = sorted(os.sched_getaffinity(0))
    try:
        os.sched_setaffinity(0, {cores[number % len(cores)]})
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # the woken wait their turn
    except OSError as error:
        log.warn("host.pin_workers is not in full effect: {cause}", cause=error.strerror)


def spare_the_collector() -> None:
    """Code and configuration stay for good, and a connection leaves few cycles behind."""
    gc.freeze()
    gc.set_threshold(5000)


def return_large_blocks() -> None:
    """Left to itself, glibc keeps Argon2's 19 MiB for each thread that has ever hashed."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_THRESHOLD, 4 * 2**20)
        libc.mallopt(_M_TRIM_THRESHOLD, 4 * 2**20)
