"""Finds the marked tests, wherever they are under tests/, and runs them."""

import importlib
import inspect
import tempfile
import unittest

import attrs
from twisted.trial.reporter import TreeReporter
from twisted.trial.runner import TestSuite, TrialRunner

from tests.support.needs import PROJECT


@attrs.frozen
class Marked:
    case: type
    method: str
    ids: tuple[str, ...]

    @property
    def name(self):
        return f"{self.case.__module__}.{self.case.__name__}.{self.method}"

    @property
    def file(self):
        return self.case.__module__.replace(".", "/") + ".py"


def marked_tests():
    found = []
    for path in (PROJECT / "tests").rglob("test_*.py"):
        if "@shows(" in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(PROJECT).with_suffix("").parts)
            for case in vars(importlib.import_module(name)).values():
                if _is_case(case) and case.__module__ == name:
                    found += _marked_in(case)
    return sorted(found, key=lambda test: test.name)


def _is_case(thing):
    return inspect.isclass(thing) and issubclass(thing, unittest.TestCase)


def _marked_in(case):
    """A test that a variant inherits from another test case counts only there."""
    for name, method in inspect.getmembers(case, lambda member: hasattr(member, "shows")):
        repeats = any(_is_case(b) and getattr(b, name, None) is method for b in case.__bases__)
        if name.startswith("test") and not repeats:
            yield Marked(case, name, method.shows)


def run(tests):
    """The names of those that passed. One that is skipped or fails to clean up has not."""
    succeeded = set()

    class Reporter(TreeReporter):
        def addSuccess(self, test):
            super().addSuccess(test)
            succeeded.add(test.id())

    with tempfile.TemporaryDirectory(prefix="kimfd-conformance-") as folder:
        runner = TrialRunner(Reporter, workingDirectory=f"{folder}/trial")
        result = runner.run(TestSuite(test.case(test.method) for test in tests))
    return succeeded - {test.id() for test, _ in (*result.errors, *result.failures)}
