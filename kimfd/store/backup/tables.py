"""Copy an index from one engine to the other. The migrations say which tables there are."""

import graphlib
from contextlib import closing

from kimfd.store import schema
from kimfd.store.backup import embedded
from kimfd.store.backup.content import Progress
from kimfd.store.errors import StoreError
from kimfd.store.sql import Transaction


def copy(source: Transaction, target: Transaction, progress: Progress) -> int:
    """Build the source's format in an empty target, fill it, and return the number of rows."""
    versions = schema.versions(source)
    schema.apply(target, only=versions)
    tables = _tables(versions)
    for table in reversed(tables):  # a migration may have put rows in
        target.execute(f"DELETE FROM {table}")
    counts = {table: _count(source, table) for table in tables}
    done, total = 0, sum(counts.values())
    for table, columns in tables.items():
        names, marks = ", ".join(columns), ",".join("?" * len(columns))
        for page in source.pages(f"SELECT {names} FROM {table}"):
            target.execute_each(f"INSERT INTO {table} ({names}) VALUES ({marks})", page)
            done += len(page)
            progress.rows(done, total)
        if (found := _count(target, table)) != counts[table]:
            raise StoreError(f"the copy of {table} has {found} rows instead of {counts[table]}")
    return total


def _tables(versions: set[int]) -> dict[str, list[str]]:
    """With their columns, and each after those that it refers to."""
    with closing(embedded.in_memory()) as blank, blank.writing() as tx:
        schema.apply(tx, only=versions)

        def ask(sql: str, table: str) -> list[str]:
            return [name for (name,) in tx.all(sql, table)]

        parents = {
            table: set(ask('SELECT "table" FROM pragma_foreign_key_list(?)', table)) - {table}
            for table in tx.tables()
            if table != "migrations"
        }
        return {
            table: ask("SELECT name FROM pragma_table_info(?)", table)
            for table in graphlib.TopologicalSorter(parents).static_order()
        }


def _count(tx: Transaction, table: str) -> int:
    [(count,)] = tx.all(f"SELECT count(*) FROM {table}")
    return int(count)
