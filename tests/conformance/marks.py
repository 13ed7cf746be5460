"""Ties a test to the requirements that it shows."""


def shows(*ids):
    """The ids are spelt as in requirements.tsv."""

    def mark(test):
        test.shows = ids
        return test

    return mark
