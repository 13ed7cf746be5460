"""Bring a database up to date with the numbered files in `migrations/`.

A released migration never changes; a change to the schema is a new file.
"""

import re
from importlib import resources

from kimfd.store.errors import StoreError
from kimfd.store.sql import Connection


def migrations() -> dict[int, str]:
    files = resources.files("kimfd.store").joinpath("migrations").iterdir()
    scripts = {int(f.name[:4]): f.read_text("utf-8") for f in files if f.name.endswith(".sql")}
    return dict(sorted(scripts.items()))


def migrate(connection: Connection) -> None:
    """Apply what is missing, all of it or none."""
    scripts = migrations()
    with connection.writing() as tx:
        tx.execute("CREATE TABLE IF NOT EXISTS migrations (version BIGINT PRIMARY KEY)")
        applied = {version for (version,) in tx.all("SELECT version FROM migrations")}
        if applied - scripts.keys():
            raise StoreError(
                f"the store has format {max(applied)} and this kimfd knows formats up to "
                f"{max(scripts)}; install the newer kimfd that wrote it"
            )
        for version, script in scripts.items():
            if version not in applied:
                for statement in re.sub(r"--.*", "", script).split(";"):
                    if statement.strip():
                        tx.execute(statement)
                tx.execute("INSERT INTO migrations (version) VALUES (?)", version)
