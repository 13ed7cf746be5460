"""The tables are complete and the page is fresh. None of this runs the suite."""

import csv
import difflib
import re

from twisted.trial.unittest import SynchronousTestCase

from tests.conformance import page, suite, table
from tests.support.needs import shared


def anchors(text):
    headings = re.findall(r"(?m)^#+ (.*)", text)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


class PageTests(SynchronousTestCase):
    def test_each_requirement_has_one_entry(self):
        with shared("specs", "requirements.tsv").open(encoding="utf-8") as file:
            official = [row["id"] for row in csv.DictReader(file, delimiter="\t")]
        self.assertCountEqual([entry.id for entry in table.entries()], official)

    def test_no_mark_names_an_unknown_id(self):
        marked = {each for test in suite.marked_tests() for each in test.ids}
        self.assertEqual(marked - {entry.id for entry in table.entries()}, set())

    def test_what_is_not_ours_is_explained(self):
        for entry in table.entries():
            self.assertTrue(entry.note or entry.status == table.MET, f"{entry.id} needs a note")
            self.assertTrue(entry.page or entry.status != "operator", f"{entry.id} needs a page")
            if entry.page:
                name, _, anchor = entry.page.partition("#")
                text = page.FILE.with_name(name).read_text(encoding="utf-8")
                self.assertIn(anchor, anchors(text), entry.id)

    def test_the_page_is_that_of_a_run_in_which_all_passed(self):
        tests = suite.marked_tests()
        fresh = page.render(table.entries(), tests, {test.name for test in tests})
        lines = (text.splitlines() for text in (page.FILE.read_text(encoding="utf-8"), fresh))
        if changes := list(difflib.unified_diff(*lines, n=0, lineterm="")):
            self.fail("\n".join(["stale; run `make conformance`", *changes[:20]]))

    def test_met_takes_tests_that_all_passed(self):
        entry = table.Entry(id="A_1", part="KIM", title="x", status="met")
        one, two, other = (
            suite.Marked(type(self), n, (i,))
            for n, i in [("test_one", "A_1"), ("test_two", "A_1"), ("test_other", "A_2")]
        )
        for tests, passed, status in [
            ([one, two, other], [one, two], "met"),
            ([one, two], [one], "**not met**"),
            ([other], [other], "**not met**"),
        ]:
            text = page.render([entry], tests, {test.name for test in passed})
            self.assertIn(f"| A_1 | x | {status} |", text)
