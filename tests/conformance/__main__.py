"""`python -m tests.conformance [ID...]`. With ids, only their tests run and no page is written."""

import sys

from tests.conformance import page, suite, table


def main(wanted):
    entries, tests = table.entries(), suite.marked_tests()
    if unknown := wanted - {entry.id for entry in entries}:
        return f"no such requirement: {', '.join(sorted(unknown))}"
    if wanted:
        entries = [entry for entry in entries if entry.id in wanted]
        tests = [test for test in tests if wanted.intersection(test.ids)]
    passed = suite.run(tests)
    if not wanted:
        page.FILE.write_text(page.render(entries, tests, passed), encoding="utf-8")
    unmet = [e.id for e in entries if page.verdict(e, tests, passed) == table.NOT_MET]
    return f"not met: {', '.join(unmet)}" if unmet else 0


if __name__ == "__main__":
    sys.exit(main(set(sys.argv[1:])))
