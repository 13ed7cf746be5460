"""Fuzzing of the parsers that we wrote: `python -m tests.fuzz --help`.

A target is a module in `targets` with:

- `check(data)`, which raises if an oracle is broken, and else names the outcome
- `seeds()`, which must reach each of `OUTCOMES`
- `WATCHED`, the modules whose coverage guides the fuzzer, and `WORDS` for its dictionary
"""

import importlib

NAMES = ("smtp", "pop3", "data", "cms", "headers", "form", "dsml", "ocsp", "cmp")


def load(name):
    return importlib.import_module(f"tests.fuzz.targets.{name}")
