"""`kimfd record`: the provider's side of an ePA record. Keys are the owner's business alone."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from kimfd.cli.shared import (
    Record,
    config_option,
    iso,
    json_option,
    load_config,
    open_store,
    print_record,
)
from kimfd.epa.authz import keys, records, rules
from kimfd.epa.authz.records import RecordExists, State
from kimfd.epa.notifications.outbox import parse_address
from kimfd.store.sql import Connection, Transaction

kvnr_argument = click.argument("kvnr", type=records.parse_kvnr)


@click.group()
@config_option
def record() -> None:
    """Look after ePA records."""


@record.command()
@kvnr_argument
@click.option(
    "--mail",
    required=True,
    type=parse_address,
    metavar="ADDRESS",
    help="Where the links that activate devices go. Make sure that it is the owner's.",
)
@json_option
@config_option
def create(kvnr: str, mail: str, as_json: bool) -> None:
    """Register a record. The owner's first key activates it."""
    with _store() as store, store.writing() as tx:
        try:
            records.create(tx, kvnr, mail, int(time.time()))
        except RecordExists:
            raise click.ClickException(f"there is a record {kvnr} already") from None
        described = _describe(tx, kvnr)
    print_record(described, as_json)


@record.command()
@kvnr_argument
@json_option
@config_option
def show(kvnr: str, as_json: bool) -> None:
    """Show one record."""
    with _store() as store, store.reading() as tx:
        described = _describe(tx, kvnr)
    print_record(described, as_json)


@record.command()
@kvnr_argument
@click.option("--undo", is_flag=True, help="Take the notice back.")
@json_option
@config_option
def dismiss(kvnr: str, undo: bool, as_json: bool) -> None:
    """Note that notice has been given. The record works until it is closed."""
    with _store() as store, store.writing() as tx:
        chain = keys.chain(tx, kvnr, keys.day(time.time()))
        records.set_state(tx, kvnr, rules.state_in_use(kvnr, chain) if undo else State.DISMISSED)
        described = _describe(tx, kvnr)
    print_record(described, as_json)


@record.command()
@kvnr_argument
@click.option("--yes", is_flag=True, help="Do not ask.")
@json_option
@config_option
def close(kvnr: str, yes: bool, as_json: bool) -> None:
    """Delete a record for good, with its keys, devices, audit log and waiting mail."""
    with _store() as store:
        with store.reading() as tx:
            _find(tx, kvnr)
        if not yes:
            if not sys.stdin.isatty():
                raise click.UsageError("closing a record cannot be undone; confirm it with --yes")
            click.confirm(f"Delete the record {kvnr} and its keys for good?", abort=True, err=True)
        with store.writing() as tx:
            records.remove(tx, kvnr)
    print_record({"kvnr": kvnr, "state": State.UNKNOWN}, as_json)


@contextmanager
def _store() -> Iterator[Connection]:
    config = load_config()
    if config.epa is None:
        raise click.ClickException("the configuration has no [epa] section")
    with open_store(config) as store:
        yield store


def _find(tx: Transaction, kvnr: str) -> records.Record:
    found = records.find(tx, kvnr)
    if found is None:
        raise click.ClickException(f"there is no record {kvnr}")
    return found


def _describe(tx: Transaction, kvnr: str) -> Record:
    """It counts the keys, and does not tell which institutions treat the owner."""
    found = _find(tx, kvnr)
    return {
        "kvnr": kvnr,
        "state": found.state,
        "mail": found.notification_address,
        "created_at": iso(found.created_at),
        "keys": len(keys.chain(tx, kvnr, keys.day(time.time()))),
        "cards": len(records.cards(tx, kvnr)),
    }
