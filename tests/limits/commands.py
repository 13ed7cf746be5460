"""Run `kimfd` commands under a cap on memory and CPU time. They share a start, which is slow."""

import json
import os
import resource
import subprocess
import sys

_MEMORY = 400 * 2**20
_CPU_SECONDS = 15
_END = "\0"


def refusals(commands):
    """What each command says. It must fail with status 1, and without a traceback."""
    output = subprocess.check_output(
        [sys.executable, "-uP", __file__, json.dumps(commands, default=str)],
        stdin=subprocess.DEVNULL,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=280,
    ).split(_END)
    for said, status in zip(output[:-1:2], output[1::2], strict=True):
        assert status == "1" and "Traceback" not in said, (status, said[-500:])
    return output[:-1:2]


def _run_each(commands):
    from kimfd.cli import main

    for arguments in commands:
        if not (child := os.fork()):
            resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY, _MEMORY))
            resource.setrlimit(resource.RLIMIT_CPU, (_CPU_SECONDS, _CPU_SECONDS))
            sys.exit(main(arguments))
        print(_END, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), _END, sep="", end="")


if __name__ == "__main__":
    _run_each(json.loads(sys.argv[1]))
