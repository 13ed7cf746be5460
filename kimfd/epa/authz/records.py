"""Records in the store, and the cards with which their owners have been seen."""

import enum
import re

import attrs

from kimfd.store.sql import Transaction


class State(enum.StrEnum):
    """The states of a change of provider do not occur under the transitional rules."""

    UNKNOWN = "UNKNOWN"
    """Of a record that does not exist."""
    REGISTERED = "REGISTERED"
    """The owner has not stored a key yet."""
    ACTIVATED = "ACTIVATED"
    DISMISSED = "DISMISSED"
    """Notice has been given. The record works as before until it is closed."""


class RecordExists(Exception):
    pass


@attrs.frozen
class Record:
    kvnr: str = attrs.field(repr=False)
    state: State
    notification_address: str = attrs.field(repr=False)
    created_at: int


def parse_kvnr(text: str) -> str:
    """The check digit is not tested: gematik's schema and its test cards do without."""
    if not re.fullmatch(r"[A-Z][0-9]{9}", text):
        raise ValueError("a KVNR is a capital letter and nine digits")
    return text


def create(tx: Transaction, kvnr: str, notification_address: str, now: int) -> Record:
    """Raises `RecordExists`."""
    record = Record(kvnr, State.REGISTERED, notification_address, now)
    if not tx.execute(
        "INSERT INTO epa_records (kvnr, state, notification_address, created_at)"
        " VALUES (?, ?, ?, ?) ON CONFLICT (kvnr) DO NOTHING",
        kvnr,
        record.state.value,
        notification_address,
        now,
    ):
        raise RecordExists
    return record


def find(tx: Transaction, kvnr: str) -> Record | None:
    row = tx.one(
        "SELECT state, notification_address, created_at FROM epa_records WHERE kvnr = ?", kvnr
    )
    return None if row is None else Record(kvnr, State(row[0]), row[1], row[2])


def set_state(tx: Transaction, kvnr: str, state: State) -> None:
    tx.execute("UPDATE epa_records SET state = ? WHERE kvnr = ?", state.value, kvnr)


def set_notification_address(tx: Transaction, kvnr: str, address: str) -> None:
    tx.execute("UPDATE epa_records SET notification_address = ? WHERE kvnr = ?", address, kvnr)


def remove(tx: Transaction, kvnr: str) -> None:
    """Everything that refers to the record goes with it."""
    tx.execute("DELETE FROM epa_records WHERE kvnr = ?", kvnr)


def cards(tx: Transaction, kvnr: str) -> set[str]:
    """The serial numbers of the known certificates."""
    return {serial for (serial,) in tx.all("SELECT serial FROM epa_cards WHERE kvnr = ?", kvnr)}


def add_card(tx: Transaction, kvnr: str, serial: str) -> None:
    tx.execute(
        "INSERT INTO epa_cards (kvnr, serial) VALUES (?, ?) ON CONFLICT DO NOTHING", kvnr, serial
    )
