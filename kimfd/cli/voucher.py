"""`kimfd voucher`. A generated password is shown once, and stored only as a hash (A_2164)."""

import os
import sys
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import attrs
import click

from kimfd.accounts import passwords, vouchers
from kimfd.accounts.vouchers import Voucher
from kimfd.cli import spreadsheet
from kimfd.cli.orders import Claims, CustomerList, Order, parse_expiry
from kimfd.cli.shared import (
    Record,
    config_option,
    iso,
    json_option,
    load_config,
    open_store,
    print_record,
    print_table,
    read_password,
)
from kimfd.config import Config
from kimfd.files import sync_folder
from kimfd.store.errors import StoreError
from kimfd.store.sql import Connection

MAX_NAMED_ROWS = 100
_HASHING_THREADS = 4

_NEW = ["reference_id", "initial_password", "telematik_id", "address", "expires_at", "note"]
_LISTED = ["reference_id", "state", "telematik_id", "address", "expires_at", "note"]
_HISTORY = ["created_at", "used_at", "revoked_at"]

csv_option = click.option(
    "--csv", "csv_file", type=Path, metavar="FILE", help="Write a new CSV file, for a mail merge."
)
expires_option = click.option(
    "--expires", metavar="WHEN", help="The last day, like 2030-12-31, or a span like 90d."
)


@click.group()
@config_option
def voucher() -> None:
    """Hand out the reference ids and initial passwords with which users register."""


@voucher.command()
@click.argument("reference_id", required=False)
@click.option("--telematik-id", help="Only this card may redeem it.")
@click.option("--address", help="Only this address may be registered with it.")
@click.option("--note", help="For your own use, such as the customer's name.")
@expires_option
@click.option("--ask-password", is_flag=True, help="Read one from a prompt or standard input.")
@csv_option
@json_option
@config_option
def create(
    expires: str | None,
    ask_password: bool,
    csv_file: Path | None,
    as_json: bool,
    **fields: str | None,
) -> None:
    """Create a voucher. REFERENCE_ID and the initial password are generated unless given."""
    config, now = load_config(), int(time.time())
    if fields["reference_id"] is None:
        fields["reference_id"] = vouchers.new_reference_id()
    if "" in (fields["telematik_id"], fields["address"], expires):
        raise click.ClickException("--telematik-id, --address and --expires must not be empty")
    fields |= {"expires_at": expires, "initial_password": read_password() if ask_password else None}
    with open_store(config) as store:
        try:
            order = Order.parse(fields, config, now)
            with store.reading() as tx:
                Claims(tx, now).add(order, "this voucher")
        except ValueError as error:
            raise click.ClickException(str(error)) from None
        new, record = _make(order, now)
        with _storing(store, [new], csv_file, [_NEW, _cells(record, _NEW)]):
            print_record(_without_password(record) if csv_file else record, as_json)


def _encoding(name: str) -> str:
    try:
        b"\xe4".decode(name, "replace")
    except LookupError:
        raise ValueError(f"there is no encoding {name!r}") from None
    return name


@voucher.command("import")
@click.argument("file", metavar="FILE.csv", type=click.File("rb"))
@expires_option
@click.option("--encoding", type=_encoding, metavar="NAME", help="Such as cp850 or mac-roman.")
@csv_option
@json_option
@config_option
def import_list(
    file: BinaryIO, expires: str | None, encoding: str | None, csv_file: Path | None, as_json: bool
) -> None:
    """Create a voucher for each row of a customer list: all of them, or none.

    The header needs reference_id (or Kundennummer), and may have telematik_id, address
    (KIM-Adresse), initial_password (Passwort), expires_at (Gültig bis) and note (Bemerkung).
    Other columns are not stored, but copied to --csv. --expires is for rows that have no expiry.
    """
    config, now = load_config(), int(time.time())
    try:
        expiry = None if expires is None else parse_expiry(expires, now)
        customers = CustomerList.read(file.read(spreadsheet.MAX_SIZE + 1), encoding)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--expires") from None
    except (OSError, spreadsheet.Unreadable) as error:
        raise click.ClickException(f"nothing was imported: {error}") from None
    with open_store(config) as store:
        with store.reading() as tx:
            orders = _orders(customers, Claims(tx, now), config, now)
        orders = [attrs.evolve(order, expires_at=order.expires_at or expiry) for order in orders]
        with ThreadPoolExecutor(_HASHING_THREADS) as pool:
            new, made = zip(*pool.map(_make, orders, [now] * len(orders)), strict=True)
        if others := customers.others(customers.header):
            click.echo(f"Columns that are not stored: {', '.join(map(repr, others))}", err=True)
        rows = [
            [*_cells(record, _NEW), *customers.others(row)]
            for record, row in zip(made, customers.rows, strict=True)
        ]
        with _storing(store, new, csv_file, [_NEW + others, *rows]):
            if csv_file:
                print_table([_without_password(record) for record in made], _LISTED, as_json)
            else:
                print_table(made, _NEW, as_json)


@voucher.command("list")
@csv_option
@json_option
@config_option
def list_vouchers(csv_file: Path | None, as_json: bool) -> None:
    """List all vouchers. One that is used, revoked or expired is deleted after 90 days."""
    with open_store(load_config()) as store, store.reading() as tx:
        found = [_describe(each) for each in vouchers.every(tx)]
    if csv_file:
        columns = _LISTED + _HISTORY
        _write_csv(csv_file, [columns, *(_cells(record, columns) for record in found)])
    print_table(found, _LISTED, as_json)


@voucher.command()
@click.argument("reference_ids", nargs=-1, required=True, metavar="REFERENCE_ID...")
@json_option
@config_option
def revoke(reference_ids: list[str], as_json: bool) -> None:
    """Withdraw vouchers. An account that was registered with one stays."""
    found = []
    with open_store(load_config()) as store, store.writing() as tx:
        for reference_id in reference_ids:
            vouchers.revoke(tx, reference_id, int(time.time()))
            if (revoked := vouchers.find(tx, reference_id)) is None:
                raise click.ClickException(
                    f"there is no voucher {reference_id!r}; nothing was revoked"
                )
            found.append(revoked)
    for used in (each for each in found if each.used_at is not None):
        click.echo(f"Warning: {used.reference_id} was used at {iso(used.used_at)}", err=True)
    print_table([_describe(each) for each in found], _LISTED, as_json)


def _orders(customers: CustomerList, claims: Claims, config: Config, now: int) -> list[Order]:
    orders, faults = [], []
    for row in customers.rows:
        try:
            orders.append(Order.parse(customers.fields(row), config, now))
            claims.add(orders[-1], f"line {row.line}")
        except ValueError as error:
            faults.append(f"line {row.line}: {error}")
    if faults:
        summary = f"nothing was imported; bad rows: {len(faults)} of {len(customers.rows)}"
        more = [f"and {len(faults) - MAX_NAMED_ROWS} more"] if faults[MAX_NAMED_ROWS:] else []
        raise click.ClickException("\n".join([summary, *faults[:MAX_NAMED_ROWS], *more]))
    return orders


def _make(order: Order, now: int) -> tuple[Voucher, Record]:
    generated: str | None = None
    if order.password is None:
        generated, hashed = vouchers.new_password()
    else:
        hashed = passwords.make_hash(order.password)
    new = Voucher(
        order.reference_id,
        hashed,
        now,
        telematik_id=order.telematik_id,
        address=order.address,
        note=order.note,
        expires_at=order.expires_at,
    )
    return new, {"reference_id": new.reference_id, "initial_password": generated, **_describe(new)}


@contextmanager
def _storing(
    store: Connection,
    new: Sequence[Voucher],
    csv_file: Path | None,
    table: Sequence[Sequence[str | None]],
) -> Iterator[None]:
    """Write the CSV, let the block print, and only then store, so that no password is lost.

    No transaction is open meanwhile: a pager on the output must not hold up the server.
    """
    if sys.stdout is None:
        raise click.ClickException("no voucher was created: standard output is closed")
    if csv_file:
        _write_csv(csv_file, table)
    try:
        yield
        with store.writing() as tx:
            for each in new:
                vouchers.add(tx, each)
    except (OSError, UnicodeError, StoreError, vouchers.ReferenceTaken) as error:
        if csv_file:
            csv_file.unlink(missing_ok=True)
        raise click.ClickException(f"no voucher was created, whatever was shown: {error}") from None


def _write_csv(path: Path, table: Sequence[Sequence[str | None]]) -> None:
    try:
        # Never over an older file, which may hold the only copy of other passwords.
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            with open(descriptor, "wb") as file:
                file.write(spreadsheet.write(table))
                file.flush()
                os.fsync(descriptor)
            sync_folder(path.parent)
        except OSError:
            path.unlink()
            raise
    except OSError as error:
        raise click.ClickException(
            f"cannot create {path}: {error.strerror}; nothing was changed"
        ) from None


def _cells(record: Record, columns: Sequence[str]) -> list[str | None]:
    return [record[column] for column in columns]


def _without_password(record: Record) -> Record:
    return {**record, "initial_password": None}


def _describe(subject: Voucher) -> Record:
    return {
        "reference_id": subject.reference_id,
        "state": subject.state(int(time.time())),
        "telematik_id": subject.telematik_id,
        "address": subject.address.text if subject.address else None,
        "note": subject.note,
        "created_at": iso(subject.created_at),
        "expires_at": iso(subject.expires_at),
        "used_at": iso(subject.used_at),
        "revoked_at": iso(subject.revoked_at),
    }
