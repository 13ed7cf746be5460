"""A small store in each released format, as SQL text. A released file never changes."""

import sqlite3
from contextlib import closing
from pathlib import Path

FOLDER = Path(__file__).parent

NOW = 1_800_000_000
KVNR = "X110000001"
TELEMATIK_ID = "1-20014567"
ATTACHMENT = bytes(range(256))
LINK_ID = "3f0c7a52-9d41-4b6e-8a17-5c2e9b0d4f68"


def dump(store):
    """The index, with the blob files and the folder's mark in one more table."""
    with closing(sqlite3.connect(store / "index.sqlite")) as index:
        index.execute("CREATE TABLE fixture_files (path TEXT, content BLOB)")
        for path in sorted(store.glob("blobs/??/*")):
            row = (str(path.relative_to(store)), path.read_bytes())
            index.execute("INSERT INTO fixture_files VALUES (?,?)", row)
        for path in store.glob("blobs/store-*"):
            index.execute("INSERT INTO fixture_files VALUES (?,NULL)", (f"blobs/{path.name}",))
        return "".join(f"{statement}\n" for statement in index.iterdump())


def load(fixture, store):
    store.mkdir()
    with closing(sqlite3.connect(store / "index.sqlite", isolation_level=None)) as index:
        index.executescript(fixture.read_text("utf-8"))
        for name, content in index.execute("SELECT * FROM fixture_files").fetchall():
            (store / name).parent.mkdir(parents=True, exist_ok=True)
            if content is None:
                (store / name).mkdir()
            else:
                (store / name).write_bytes(content)
        index.execute("DROP TABLE fixture_files")
