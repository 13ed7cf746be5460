"""`kimfd backup`, `kimfd restore` and `kimfd verify`."""

import time
from pathlib import Path

import click

from kimfd.cli.progress import ProgressLine, megabytes
from kimfd.cli.shared import config_option, iso, load_config
from kimfd.store.backup.content import Damage
from kimfd.store.backup.restore import restore as restore_backup
from kimfd.store.backup.take import take
from kimfd.store.backup.verify import verify_backup, verify_store


@click.command()
@click.argument("folder", type=Path, metavar="DIR")
@click.option("--without-attachments", is_flag=True, help="Leave out what the KAS holds.")
@click.option("--skip-damaged", is_flag=True, help="Name damaged files, and leave them out.")
@config_option
def backup(folder: Path, without_attachments: bool, skip_damaged: bool) -> None:
    """Copy the store into a new or empty folder. The server may run."""
    store = load_config().store

    def warn(damage: Damage) -> None:
        progress.clear()
        click.echo(f"Warning: left out: {damage}", err=True)

    with ProgressLine("Backing up") as progress:
        try:
            count, size = take(
                *(store, folder, int(time.time()), progress),
                attachments=not without_attachments,
                skip_damaged=warn if skip_damaged else None,
            )
        except Damage as damage:
            raise click.ClickException(
                f"the store is damaged, and no backup was made: {damage}; see `kimfd verify`"
            ) from None
    click.echo(f"Backed up the index and {count} files ({megabytes(size)}) to {folder}.")


@click.command()
@click.argument("folder", type=Path, metavar="DIR")
@config_option
def restore(folder: Path) -> None:
    """Fill the empty store from a backup."""
    store = load_config().store
    with ProgressLine("Restoring") as progress:
        try:
            manifest = restore_backup(folder, store, progress)
        except Damage as damage:
            raise click.ClickException(
                f"the backup is damaged, and nothing was restored: {damage}"
            ) from None
    click.echo(f"Restored the backup of {iso(manifest.taken_at)} to {store.folder}.")


@click.command()
@click.argument("folder", type=Path, metavar="[DIR]", required=False)
@config_option
def verify(folder: Path | None) -> None:
    """Look for damage in the store, or in the backup DIR. The server may run."""
    count = 0
    with ProgressLine("Verifying") as progress:
        if folder:
            root, findings = folder, verify_backup(folder, progress)
        else:
            store = load_config().store
            root, findings = store.folder, verify_store(store, progress)
        for finding in findings:
            progress.clear()
            click.echo(click.format_filename(finding))
            count += 1
    if count:
        raise click.ClickException(f"{root} is damaged; findings: {count}")
    click.echo(f"{root} is fine.")
