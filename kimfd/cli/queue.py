"""`kimfd queue`. A running server notices a change within a second."""

import time

import click

from kimfd.cli.shared import (
    Record,
    config_option,
    iso,
    json_option,
    load_config,
    open_store,
    print_record,
    print_table,
)
from kimfd.mail.delivery import Delivery
from kimfd.mail.relay import queue as entries
from kimfd.mail.relay import schedule
from kimfd.mail.relay.queue import Entry
from kimfd.mail.settings import RelaySettings
from kimfd.store.sql import Transaction

_COLUMNS = ["id", "sender", "domain", "waiting", "arrived_at", "attempts", "next_try", "status"]


@click.group()
@config_option
def queue() -> None:
    """Look after the mail for other providers.

    An ID is that of a queue entry, or that of a mail as the log and the 250 reply name it.
    """


@queue.command("list")
@json_option
@config_option
def list_entries(as_json: bool) -> None:
    """List the queue: one entry for each mail and domain."""
    with open_store(load_config()) as store, store.reading() as tx:
        found = [_describe(entries.load(tx, entry_id)) for entry_id in entries.select(tx)]
    print_table(found, _COLUMNS, as_json)


@queue.command()
@click.argument("entry_id", metavar="ID")
@json_option
@config_option
def show(entry_id: str, as_json: bool) -> None:
    """Show each waiting recipient with its latest setback."""
    with open_store(load_config()) as store, store.reading() as tx:
        found = [_describe(entry) for entry in _find(tx, [entry_id])]
    if as_json:
        print_table(found, _COLUMNS, as_json)
        return
    for record in found:
        print_record({key: record[key] for key in record if key != "recipients"}, as_json)
        click.echo()
        print_table(record["recipients"], ["address", "remote_host", "diagnostic"], as_json)


@queue.command()
@click.argument("ids", nargs=-1, metavar="ID...")
@click.option("--all", "everything", is_flag=True, help="Every entry.")
@json_option
@config_option
def retry(ids: list[str], everything: bool, as_json: bool) -> None:
    """Try again now."""
    if bool(ids) == everything:
        raise click.UsageError("give either IDs or --all")
    with open_store(load_config()) as store, store.writing() as tx:
        chosen = entries.select(tx) if everything else [entry.id for entry in _find(tx, ids)]
        for entry_id in chosen:
            entries.make_due(tx, entry_id, int(time.time()))
        found = [_describe(entries.load(tx, entry_id)) for entry_id in chosen]
    print_table(found, _COLUMNS, as_json)


@queue.command()
@click.argument("ids", nargs=-1, required=True, metavar="ID...")
@json_option
@config_option
def drop(ids: list[str], as_json: bool) -> None:
    """Give up, and send the sender a failure report."""
    config = load_config()
    with open_store(config) as store, store.writing() as tx:
        delivery = Delivery(tx, config.delivery_rules, int(time.time()))
        found = _find(tx, ids)
        for entry in found:
            if entry.claimed_at is not None:
                raise click.ClickException(
                    f"{entry.id} is being handed over since {iso(entry.claimed_at)}, and may yet "
                    "arrive; nothing was dropped"
                )
            schedule.drop(delivery, entry, config.relay or RelaySettings())
    print_table([_describe(entry) for entry in found], ["id", "sender", "domain"], as_json)


def _find(tx: Transaction, ids: list[str]) -> list[Entry]:
    found: dict[str, Entry] = {}
    for given in ids:
        if not (named := entries.select(tx, given)):
            raise click.ClickException(f"{given} is not in the queue")
        found |= {entry_id: entries.load(tx, entry_id) for entry_id in named}
    return list(found.values())


def _describe(entry: Entry) -> Record:
    setbacks = {setback.recipient: setback for setback in entry.setbacks}
    fields = ("status", "remote_host", "diagnostic")
    recipients = [
        {"address": r.address.text, **{f: getattr(setbacks.get(r), f, None) for f in fields}}
        for r in entry.mail.envelope.recipients
    ]
    return {
        "id": entry.id,
        "mail_id": entry.mail.id,
        "sender": entry.mail.sender,
        "domain": entry.domain,
        "size": entry.blob.size,
        "arrived_at": iso(entry.mail.arrived_at),
        "attempts": entry.attempts,
        "next_try": iso(entry.due_at),
        "sending_since": iso(entry.claimed_at),
        "status": recipients[0]["status"],
        "waiting": len(recipients),
        "recipients": recipients,
    }
