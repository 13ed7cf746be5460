"""`kimfd check-config`."""

from pathlib import Path

import click

from kimfd.cli.shared import config_file, config_option
from kimfd.host import Host


@click.command("check-config")
@click.argument("file", type=Path, required=False)
@config_option
def check_config(file: Path | None) -> None:
    """Check a configuration and the files it names, without starting anything."""
    from twisted.internet import reactor

    file = file or config_file()
    for warning in Host(file, reactor).config.warnings():
        click.echo(f"Warning: {file}: {warning}", err=True)
    click.echo(f"{file} is fine.")
