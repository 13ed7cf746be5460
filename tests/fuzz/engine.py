"""One target under atheris, in a process of its own: NAME FOLDER [libFuzzer's options]."""

import collections
import gc
import json
import sys
import time
import types
from pathlib import Path

import atheris

from tests.fuzz import load

MAX_CPU_SECONDS = 2
"""For one input. Time on the clock would depend on what else the machine does."""


def main(name, folder, *options):
    target, folder = load(name), Path(folder)
    corpus, words = folder / "corpus", folder / "words"
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word) for word in target.WORDS)
    words.write_text("".join(f'"{word}"\n' for word in escaped))
    _instrument(target.WATCHED)
    gc.freeze()
    outcomes, saved_at = collections.Counter(), 0

    def run(data):
        nonlocal saved_at
        began = time.process_time()
        outcomes[target.check(data)] += 1
        assert time.process_time() - began < MAX_CPU_SECONDS, "too slow"
        # libFuzzer ends the process without a word to Python.
        if began > saved_at + 0.5:
            saved_at = began
            (folder / "outcomes.json").write_text(json.dumps(outcomes))

    atheris.Setup([name, f"-dict={words}", *options, str(corpus)], run)
    atheris.Fuzz()


def _instrument(modules):
    """After the import, since atheris's import hook takes whole packages, and long."""
    files = {sys.modules[name].__file__ for name in modules}
    for found in gc.get_objects():
        if type(found) is types.FunctionType and found.__code__.co_filename in files:
            atheris.instrument_func(found)


if __name__ == "__main__":
    main(*sys.argv[1:])
