"""Each row of docs/limits.md has its tests in rows.toml."""

import re
import tomllib
from pathlib import Path

from twisted.python.reflect import namedAny
from twisted.trial.unittest import SynchronousTestCase

from tests.support.needs import PROJECT


class TableTests(SynchronousTestCase):
    def setUp(self):
        self.tests_of = tomllib.loads(Path(__file__).with_name("rows.toml").read_text())

    def test_the_rows_are_the_same(self):
        page = (PROJECT / "docs" / "limits.md").read_text()
        self.assertCountEqual(re.findall(r"(?m)^\| (?!Limit \|)(.+?) \|", page), self.tests_of)

    def test_each_row_names_tests_that_exist(self):
        for row, names in self.tests_of.items():
            self.assertTrue(names, row)
            for name in names:
                self.assertRegex(namedAny(f"tests.{name}").__name__, "^test_")
