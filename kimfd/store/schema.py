"""Bring a database up to date with the numbered files in `migrations/`.

A released migration never changes; a change to the schema is a new file.
"""

import re
from collections.abc import Container
from importlib import resources

from kimfd.store.errors import StoreError
from kimfd.store.sql import Connection, Transaction

UNFINISHED = 0
"""Stands among the versions while a database is being filled."""


def migrations() -> dict[int, str]:
    files = resources.files("kimfd.store").joinpath("migrations").iterdir()
    scripts = {int(f.name[:4]): f.read_text("utf-8") for f in files if f.name.endswith(".sql")}
    return dict(sorted(scripts.items()))


def migrate(connection: Connection) -> None:
    """Apply what is missing, all of it or none."""
    with connection.writing() as tx:
        apply(tx)


def apply(tx: Transaction, only: Container[int] | None = None) -> None:
    tx.execute("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)")
    applied = versions(tx)
    for version, script in migrations().items():
        if version not in applied and (only is None or version in only):
            for statement in re.sub(r"--.*", "", script).split(";"):
                if statement.strip():
                    tx.execute(statement)
            tx.execute("INSERT INTO migrations (version) VALUES (?)", version)


def versions(tx: Transaction) -> set[int]:
    """Those that are applied. Refuses a store that is newer or unfinished."""
    applied = {version for (version,) in tx.all("SELECT version FROM migrations")}
    known = migrations()
    if UNFINISHED in applied:
        raise StoreError(
            "a restore or move into this database has not finished; "
            "if none is running, empty the store and begin again"
        )
    if applied - known.keys():
        raise StoreError(
            f"the store has format {max(applied)} and this kimfd knows formats up to "
            f"{max(known)}; install the newer kimfd that wrote it"
        )
    return applied
