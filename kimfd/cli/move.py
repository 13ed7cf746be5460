"""`kimfd move-to-postgres`."""

import json
from pathlib import Path

import attrs
import click

from kimfd.cli.progress import ProgressLine
from kimfd.cli.shared import config_file, config_option, load_config
from kimfd.settings import SettingError
from kimfd.store import conninfo
from kimfd.store.backup.content import Damage
from kimfd.store.backup.move import move


@click.command("move-to-postgres")
@click.argument("database", envvar="KIMFD_POSTGRES")
@click.option("--blobs", type=Path, metavar="DIR", help="Copy the files to this empty folder.")
@config_option
def move_to_postgres(database: str, blobs: Path | None) -> None:
    """Copy the SQLite store into an empty PostgreSQL database. Stop the server first.

    DATABASE is a URL or a libpq connection string. To keep its password out of the process list,
    give it in $KIMFD_POSTGRES.
    """
    old = load_config().store
    if old.postgres is not None:
        raise click.ClickException("store.postgres is set already; set it only after the move")
    try:
        new = attrs.evolve(old, postgres=database, blobs=blobs.absolute() if blobs else old.blobs)
    except SettingError as error:
        raise click.BadParameter(error.cause, param_hint="DATABASE") from None
    with ProgressLine("Moving") as progress:
        try:
            rows = move(old, new, progress)
        except Damage as damage:
            raise click.ClickException(
                f"the store is damaged, and nothing was moved: {damage}; see `kimfd verify`"
            ) from None
    click.echo(f"Copied {rows} rows, and checked the count of each table.")
    click.echo(f"Set this under [store] in {config_file()}, then start the server:\n")
    click.echo(f"postgres = {_quoted(conninfo.without_secrets(database))}")
    if blobs:
        click.echo(f"blobs = {_quoted(str(new.blobs))}")
    unused = [old.folder / "index.sqlite"]
    if new.blob_folder.resolve() != old.blob_folder.resolve():
        unused.append(old.blob_folder)
    click.echo(f"\nOnce it runs, delete {' and '.join(map(str, unused))}.")


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
