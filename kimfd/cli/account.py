"""`kimfd account`. There is no way to set an existing account's password (A_2166)."""

import re
import sys
import time

import click

from kimfd import text
from kimfd.accounts import lockout, passwords, records, retirement
from kimfd.accounts.address import Address
from kimfd.accounts.records import Account, AddressTaken
from kimfd.cli.shared import (
    AddressType,
    Record,
    config_option,
    iso,
    json_option,
    load_config,
    open_store,
    print_record,
    print_table,
)
from kimfd.mail import mailbox
from kimfd.store.sql import Transaction

address_argument = click.argument("address", type=AddressType())


@click.group()
@config_option
def account() -> None:
    """Add, list, show and unlock mail accounts."""


@account.command()
@address_argument
@click.option("--telematik-id", help="The Telematik-ID of the owner's card.")
@json_option
@config_option
def add(address: Address, telematik_id: str | None, as_json: bool) -> None:
    """Add an account. The password comes from a prompt or from standard input."""
    config = load_config()
    if not config.domains.is_own(address):
        ours = ", ".join(config.host.domains)
        raise click.ClickException(f"{address.domain} is not a domain of this host ({ours})")
    if telematik_id is not None and not re.fullmatch(r"(?=.{,128}$)[0-9]+-[ -~]+", telematik_id):
        raise click.ClickException("a Telematik-ID is like 1-20123456, of up to 128 characters")
    password = _read_password()
    if cause := passwords.weakness(password, address.text, config.accounts.min_password_length):
        raise click.ClickException(cause)
    password_hash = passwords.make_hash(password)
    with open_store(config) as store, store.writing() as tx:
        if retirement.belonged_to_another(tx, address, telematik_id):
            raise click.ClickException(f"{address} can only return to its former Telematik-ID")
        try:
            added = records.add(tx, address, password_hash, telematik_id, int(time.time()))
        except AddressTaken as error:
            raise click.ClickException(str(error)) from None
        lockout.clear(tx, address.key)
        record = _describe(tx, added)
    print_record(record, as_json)


@account.command("list")
@json_option
@config_option
def list_accounts(as_json: bool) -> None:
    """List all accounts."""
    with open_store(load_config()) as store, store.reading() as tx:
        found = [_describe(tx, each) for each in records.every(tx)]
    print_table(found, ["address", "state", "telematik_id", "mails", "locked_until"], as_json)


@account.command()
@address_argument
@json_option
@config_option
def show(address: Address, as_json: bool) -> None:
    """Show one account."""
    with open_store(load_config()) as store, store.reading() as tx:
        record = _describe(tx, _find(tx, address))
    print_record(record, as_json)


@account.command()
@address_argument
@json_option
@config_option
def unlock(address: Address, as_json: bool) -> None:
    """End the wait that follows wrong passwords (A_2168)."""
    with open_store(load_config()) as store, store.writing() as tx:
        found = _find(tx, address)
        lockout.clear(tx, address.key)
        record = _describe(tx, found)
    print_record(record, as_json)


def _read_password() -> str:
    if sys.stdin.isatty():
        return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))
    password = text.decode(sys.stdin.buffer.read(8192)).removesuffix("\n")
    if text.UNREADABLE in password:
        raise click.ClickException("the password is not UTF-8")
    return password


def _find(tx: Transaction, address: Address) -> Account:
    found = records.find(tx, address)
    if found is None:
        raise click.ClickException(f"there is no account {address}")
    return found


def _describe(tx: Transaction, subject: Account) -> Record:
    now = int(time.time())
    lock = lockout.load(tx, subject.address.key)
    entries = mailbox.entries(tx, subject, now)
    return {
        "address": subject.address.text,
        "state": "registered" if subject.registered else "deregistered",
        "telematik_id": subject.telematik_id,
        "created_at": iso(subject.created_at),
        "mails": len(entries),
        "bytes": sum(entry.size for entry in entries),
        "failed_logins": lock.failures,
        "locked_until": iso(lock.locked_until) if lock.wait(now) else None,
    }
