"""docs/conformance.md, from the tables and the outcome of a run."""

from collections import Counter

from tests.conformance.table import MET, NOT_MET, PARTS, STATUSES
from tests.support.needs import PROJECT

FILE = PROJECT / "docs" / "conformance.md"

_INTRODUCTION = """\
# Conformance

One row for each requirement of gemSpec_FD_KOMLE 1.15.0, the change list C_10910,
gemSpec_Zugangsgateway_Vers 1.1.0 and gemSpec_Autorisierung_UEePA 1.2.0. Ids stand without their
version suffix. Titles and statuses are model-labelled. This is no approval by gematik, and no test
has run inside the real TI.

`make conformance` runs the tests and writes this page; `python -m tests.conformance ID...` runs
those of some ids. A requirement is *met* if it has tests and all of them passed in that run. The
tests talk to the public ports and the `kimfd` command, mostly on a clock that they advance. To
change a row, edit `kim.toml` or `epa.toml` in [tests/conformance](../tests/conformance), or mark a
test with `@shows(ID)`.
"""


def verdict(entry, tests, passed):
    own = {test.name for test in tests if entry.id in test.ids}
    if not own <= passed or (entry.status == MET and not own):
        return NOT_MET
    return entry.status


def render(entries, tests, passed):
    rows, counts = {part: [] for part in PARTS}, Counter()
    for entry in entries:
        own = [test for test in tests if entry.id in test.ids]
        status = verdict(entry, tests, passed)
        counts[entry.part, status] += 1
        shown = f"**{NOT_MET}**" if status == NOT_MET else STATUSES[status]
        rows[entry.part].append((entry.id, entry.title, shown, _evidence(entry, own, passed)))
    summary = [(text, *(counts[part, s] for part in PARTS)) for s, text in STATUSES.items()]
    sections = [_INTRODUCTION, _table(("Status", *PARTS), summary)]
    for part in PARTS:
        sections += [f"## {part}\n", _table(("Id", "Subject", "Status", "Evidence"), rows[part])]
    return "\n".join(sections)


def _evidence(entry, tests, passed):
    lines = [entry.note] if entry.note else []
    if entry.page:
        lines.append(f"See [{entry.page}]({entry.page}).")
    for test in tests:
        link = f"[{test.method.removeprefix('test_').replace('_', ' ')}](../{test.file})"
        lines.append(link if test.name in passed else f"Did not pass: {link}")
    if entry.status == MET and not tests:
        lines.append("No test shows it.")
    return "<br>".join(lines)


def _table(head, rows):
    def line(cells):
        texts = (" ".join(str(cell).split()).replace("|", r"\|") for cell in cells)
        return f"| {' | '.join(texts)} |\n"

    return line(head) + "|---" * len(head) + "|\n" + "".join(map(line, rows))
