"""`kimfd account`. There is no way to set an existing account's password (A_2166)."""

import time
from collections.abc import Callable
from typing import Any, Literal

import attrs
import click

from kimfd import settings
from kimfd.accountmanager import intents
from kimfd.accounts import limits, lockout, passwords, records, retirement
from kimfd.accounts.address import Address, parse_telematik_id
from kimfd.accounts.limits import DAYS_TO_LIVE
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
    read_password,
)
from kimfd.config import Config
from kimfd.mail import mailbox
from kimfd.mail.settings import REQUIRED_MAX_SIZE
from kimfd.store.sql import Transaction

address_argument = click.argument("address", type=AddressType())

Limit = int | Literal["default"] | None


def _limit(read: Callable[[str], int]) -> Callable[[str], Limit]:
    return lambda text: "default" if text == "default" else read(text)


@click.group()
@config_option
def account() -> None:
    """Look after mail accounts."""


@account.command()
@address_argument
@click.option(
    "--telematik-id",
    type=parse_telematik_id,
    metavar="ID",
    help="The Telematik-ID of the owner's card.",
)
@json_option
@config_option
def add(address: Address, telematik_id: str | None, as_json: bool) -> None:
    """Add an account. The password comes from a prompt or from standard input."""
    config = load_config()
    if not config.domains.is_own(address):
        ours = ", ".join(config.host.domains)
        raise click.ClickException(f"{address.domain} is not a domain of this host ({ours})")
    password = read_password()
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
        if config.directory and telematik_id:  # the running server enters it
            intents.note(tx, address, telematik_id, added.created_at)
        record = _describe(tx, added, config)
    print_record(record, as_json)


@account.command("list")
@json_option
@config_option
def list_accounts(as_json: bool) -> None:
    """List all accounts."""
    config = load_config()
    with open_store(config) as store, store.reading() as tx:
        found = [_describe(tx, each, config) for each in records.every(tx)]
    print_table(found, ["address", "state", "telematik_id", "mails", "locked_until"], as_json)


@account.command()
@address_argument
@json_option
@config_option
def show(address: Address, as_json: bool) -> None:
    """Show one account."""
    config = load_config()
    with open_store(config) as store, store.reading() as tx:
        record = _describe(tx, _find(tx, address), config)
    print_record(record, as_json)


@account.command("set")
@address_argument
@click.option("--quota", type=_limit(settings.size), metavar="SIZE", help="Like 50GB.")
@click.option("--max-mail-size", type=_limit(settings.size), metavar="SIZE", help="700MB or more.")
@click.option(
    "--data-time-to-live", type=_limit(settings.duration), metavar="TIME", help="Like 90d."
)
@json_option
@config_option
def set_limits(
    address: Address,
    quota: Limit,
    max_mail_size: Limit,
    data_time_to_live: Limit,
    as_json: bool,
) -> None:
    """Set an account's own limits. The value "default" goes back to the configuration's."""
    days = data_time_to_live
    if isinstance(days, int):
        days, rest = divmod(days, 86400)
        if rest or days not in DAYS_TO_LIVE:
            raise click.BadParameter(
                "whole days from 10d to 365d", param_hint="--data-time-to-live"
            )
    if isinstance(max_mail_size, int) and max_mail_size < REQUIRED_MAX_SIZE:
        raise click.BadParameter("KIM demands 700MB or more", param_hint="--max-mail-size")
    given = {"quota": quota, "max_mail_size": max_mail_size, "days_to_live": days}
    changes: dict[str, Any] = {
        name: None if value == "default" else value
        for name, value in given.items()
        if value is not None
    }
    if not changes:
        raise click.UsageError("name a limit to set")
    config = load_config()
    with open_store(config) as store, store.writing() as tx:
        old = _find(tx, address)
        records.update(tx, old, attrs.evolve(old, **changes))
        record = _describe(tx, _find(tx, address), config)
    print_record(record, as_json)


@account.command()
@address_argument
@json_option
@config_option
def unlock(address: Address, as_json: bool) -> None:
    """End the wait that follows wrong passwords (A_2168)."""
    config = load_config()
    with open_store(config) as store, store.writing() as tx:
        found = _find(tx, address)
        lockout.clear(tx, address.key)
        record = _describe(tx, found, config)
    print_record(record, as_json)


def _find(tx: Transaction, address: Address) -> Account:
    found = records.find(tx, address)
    if found is None:
        raise click.ClickException(f"there is no account {address}")
    return found


def _describe(tx: Transaction, subject: Account, config: Config) -> Record:
    now = int(time.time())
    lock = lockout.load(tx, subject.address.key)
    entries = mailbox.entries(tx, subject, now)
    return {
        "address": subject.address.text,
        "state": "registered" if subject.registered else "deregistered",
        "telematik_id": subject.telematik_id,
        "created_at": iso(subject.created_at),
        "deregistered_at": iso(subject.deregistered_at),
        "kim_version": subject.kim_version,
        **attrs.asdict(config.limits.of(subject)),
        "quota_used": limits.used(tx, subject),
        "mails": len(entries),
        "bytes": sum(entry.size for entry in entries),
        "failed_logins": lock.failures,
        "locked_until": iso(lock.locked_until) if lock.wait(now) else None,
    }
