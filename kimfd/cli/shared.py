"""What the commands have in common: the configuration, the store, errors and output."""

import json
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from kimfd import config, text
from kimfd.accounts.address import Address, AddressError
from kimfd.config import Config, ConfigError
from kimfd.store.errors import StoreError
from kimfd.store.schema import migrate
from kimfd.store.sql import Connection

DEFAULT_CONFIG = "/etc/kimfd/kimfd.toml"

Record = Mapping[str, Any]


class Commands(click.Group):
    """Says what an operator can mend in one line, without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (ConfigError, StoreError) as error:
            raise click.ClickException(str(error)) from None


class AddressType(click.ParamType[Address]):
    name = "address"

    def convert(self, value: Any, param: Any, ctx: Any) -> Address:
        try:
            return Address.parse(str(value))
        except AddressError as error:
            self.fail(str(error), param, ctx)


def _remember_config(ctx: click.Context, _option: object, file: Path | None) -> None:
    if file is not None:
        ctx.meta["config"] = file


# Taken before or after the name of the command.
config_option = click.option(
    "--config",
    "-c",
    type=Path,
    metavar="FILE",
    expose_value=False,
    callback=_remember_config,
    help=f"The configuration. Default: $KIMFD_CONFIG, or {DEFAULT_CONFIG}.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def config_file() -> Path:
    given = click.get_current_context().meta.get("config")
    return Path(given or os.environ.get("KIMFD_CONFIG") or DEFAULT_CONFIG)


def load_config() -> Config:
    return config.load(config_file())


@contextmanager
def open_store(configuration: Config) -> Iterator[Connection]:
    """Works whether or not the server runs."""
    with closing(configuration.store.engine.connect(patient=True)) as connection:
        migrate(connection)
        yield connection


def read_password() -> str:
    """From a prompt, or from standard input."""
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    password = text.decode(sys.stdin.buffer.read(8192)).removesuffix("\n")
    if not password or text.UNREADABLE in password:
        raise click.ClickException("the password is empty or not UTF-8")
    return password


def iso(timestamp: float | None) -> str | None:
    if timestamp is None:
        return None
    return datetime.fromtimestamp(timestamp, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def print_record(record: Record, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(record, indent=2))
    else:
        _print_rows([[name.replace("_", " "), value] for name, value in record.items()])


def print_table(records: Sequence[Record], columns: Sequence[str], as_json: bool) -> None:
    """JSON has every field; the table has `columns`."""
    if as_json:
        click.echo(json.dumps(records, indent=2))
    else:
        titles = [column.replace("_", " ").upper() for column in columns]
        _print_rows([titles, *([record[column] for column in columns] for record in records)])


def _print_rows(rows: Sequence[Sequence[object]]) -> None:
    cells = [["-" if value is None else str(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())
