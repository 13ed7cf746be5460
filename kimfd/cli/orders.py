"""What an operator asks of a new voucher, on the command line or in a row of a customer list."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time

import attrs

from kimfd import settings
from kimfd.accounts import passwords, records, vouchers
from kimfd.accounts.address import PRODUCTION_SUFFIX, Address, parse_telematik_id
from kimfd.cli import spreadsheet
from kimfd.cli.spreadsheet import Row, Unreadable
from kimfd.config import Config
from kimfd.store.sql import Transaction

MAX_NOTE = 1000
_LATEST_EXPIRY = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC).timestamp()

# Titles by `_plain`. A column that has the field's own name wins over the others.
_TITLES = {
    "reference_id": (
        "reference|referenz|referenz(id|nummer|nr)|registrierungs[ck]ode"
        "|(kunden|kd|vertrags?)(id|nummer|nr)|(customer|contract)(id|number|no)"
    ),
    "telematik_id": "telemati(k|cs?)id|tid",
    "address": "kim((e?mail)?(address|adresse)?)",
    "initial_password": "(ini|initial|initiales|start|erst|einmal)?(passwor[dt]|kennwort)",
    "note": "notes?|comments?|remarks?|notiz(en)?|kommentar|(be|an)merkung(en)?",
    "expires_at": "expires|expiry(date)?|validuntil|g(ü|ue)ltigbis|ablauf(datum)?",
}
# These may as well hold a street or an ordinary mail address.
_MAYBE_ADDRESS = "adresse|e?mail(address|adresse)?"
_OWN_OUTPUT = "state|createdat|usedat|revokedat"

# Controls, lone surrogates and changes of the writing direction.
_UNSAFE_TO_PRINT = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")
_GERMAN_DATE = re.compile(r"(\d\d?)\.(\d\d?)\.(\d{4}|\d\d)(?:,? (\d\d?):(\d\d)(:\d\d)?)?")


@attrs.frozen
class Order:
    reference_id: str
    telematik_id: str | None
    address: Address | None
    note: str | None
    expires_at: int | None
    password: str | None = attrs.field(repr=False)
    """None asks for a generated one."""

    @classmethod
    def parse(cls, fields: Mapping[str, str | None], config: Config, now: int) -> "Order":
        """Raises `ValueError`."""
        given = {name: value for name, value in fields.items() if value}
        reference_id = vouchers.parse_reference_id(given.get("reference_id", ""))
        for name in ("reference_id", "telematik_id"):
            if spreadsheet.is_mangled(given.get(name, "")):
                raise ValueError(
                    f"a spreadsheet has mangled the {name} to {given[name]}; format it as text"
                )
        address = _address(given["address"], config) if "address" in given else None
        if password := given.get("initial_password"):
            user = address.text if address else ""
            if cause := passwords.weakness(password, user, config.accounts.min_password_length):
                raise ValueError(cause)
        return cls(
            reference_id,
            parse_telematik_id(given["telematik_id"]) if "telematik_id" in given else None,
            address,
            _note(given.get("note", "")),
            parse_expiry(given["expires_at"], now) if "expires_at" in given else None,
            password,
        )


class Claims:
    """Who has which reference id and address, so that none is promised twice."""

    def __init__(self, tx: Transaction, now: int) -> None:
        self._tx = tx
        stored = vouchers.every(tx)
        self._references = {
            vouchers.reference_key(each.reference_id): f"a stored voucher ({each.state(now)})"
            for each in stored
        }
        self._addresses = {
            each.address: f"voucher {each.reference_id}" for each in stored if each.usable(now)
        }

    def add(self, order: Order, claimant: str) -> None:
        """Raises `ValueError`."""
        key = vouchers.reference_key(order.reference_id)
        if (other := self._references.setdefault(key, claimant)) != claimant:
            raise ValueError(f"the reference id {order.reference_id} is taken by {other}")
        if order.address is not None:
            account = records.find(self._tx, order.address)
            if account is not None and account.registered:
                raise ValueError(f"{order.address} is taken by an account")
            if (other := self._addresses.setdefault(order.address, claimant)) != claimant:
                raise ValueError(f"{order.address} is taken by {other}")


@attrs.frozen
class CustomerList:
    header: Row
    rows: Sequence[Row]
    columns: Mapping[str, int]
    """Where each field is."""
    other_columns: Sequence[int]
    """Those that mean nothing to a voucher, such as a name and a street."""

    @classmethod
    def read(cls, data: bytes, encoding: str | None) -> "CustomerList":
        """Raises `Unreadable`."""
        table = spreadsheet.read(data, lambda cells: bool(_named("reference_id", cells)), encoding)
        if not table:
            raise Unreadable(
                "found no header with a column like reference_id, Kundennummer or Vertragsnummer"
            )
        # Lists that were joined repeat their header.
        header, rows = table[0], [row for row in table if row.cells != table[0].cells]
        if not rows:
            raise Unreadable(f"line {header.line}: there are no rows below the header")
        columns = _columns(header, rows)
        taken = {*columns.values(), *_matching(_OWN_OUTPUT, header.cells)}
        taken.update(_named("initial_password", header.cells))
        others = [n for n, title in enumerate(header.cells) if title and n not in taken]
        return cls(header, rows, columns, others)

    def fields(self, row: Row) -> dict[str, str]:
        """Raises `ValueError` for a row that does not fit the header."""
        titles = self.header.cells
        if any(cell and not _cell(self.header, n) for n, cell in enumerate(row.cells) if n):
            raise ValueError("a cell has no column title; is a separator not in quotes?")
        # Excel may leave out empty cells at the end. A lone cell is rather a footer.
        if len(row.cells) == 1 and any(titles[1:]):
            raise ValueError(f"the row has one cell, and the header {len(titles)}")
        return {name: _cell(row, column) for name, column in self.columns.items()}

    def others(self, row: Row) -> list[str]:
        return [_cell(row, column) for column in self.other_columns]


def parse_expiry(text: str, now: int) -> int:
    """A time, UTC unless it says otherwise; a day, which counts to its end; or a span like 90d."""
    moment = _moment(text, now)
    if moment is None:
        raise ValueError(f"the expiry {text[:40]!r} is not like 2030-12-31, 31.12.2030 or 90d")
    if moment <= now:
        raise ValueError(f"the expiry {text[:40]!r} is in the past")
    return int(min(moment, _LATEST_EXPIRY))


def _moment(text: str, now: int) -> float | None:
    with suppress(ValueError):
        return now + settings.duration(text)
    # Only with the year in front is it clear which of the other two is the month.
    text = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text)
    if german := _GERMAN_DATE.fullmatch(text):
        day, month, year, hour, minute, second = german.groups("")
        text = f"{year if len(year) == 4 else '20' + year}-{month:0>2}-{day:0>2}"
        text += f" {hour:0>2}:{minute}{second}" if hour else ""
    with suppress(ValueError):
        return datetime.combine(date.fromisoformat(text), time(23, 59, 59), UTC).timestamp()
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return None


def _address(text: str, config: Config) -> Address:
    address = Address.parse(text)
    if not config.domains.is_own(address):
        ours = ", ".join(config.host.domains)
        raise ValueError(f"{address.domain} is not a domain of this host ({ours})")
    return address


def _note(text: str) -> str | None:
    note = " ".join(text.split())
    if len(note) > MAX_NOTE:
        raise ValueError(f"the note is longer than {MAX_NOTE} characters")
    if _UNSAFE_TO_PRINT.search(note):
        raise ValueError("the note holds a control character")
    return note or None


def _columns(header: Row, rows: Sequence[Row]) -> dict[str, int]:
    titles = header.cells
    found = {field: _named(field, titles) for field in _TITLES}
    found["address"] = found["address"] or [
        column
        for column in _matching(_MAYBE_ADDRESS, titles)
        if any(PRODUCTION_SUFFIX in _cell(row, column).lower() for row in rows)
    ]
    del found["note"][1:]  # a wrong choice does no harm here
    for field, columns in found.items():
        if len(columns) > 1:
            raise Unreadable(
                f"line {header.line}: columns {columns[0] + 1} and {columns[1] + 1} could both be "
                f"the {field}; give the right one, and only that, the title {field}"
            )
    return {field: columns[0] for field, columns in found.items() if columns}


def _named(field: str, titles: Sequence[str]) -> list[int]:
    return _matching(_plain(field), titles) or _matching(_TITLES[field], titles)


def _matching(pattern: str, titles: Sequence[str]) -> list[int]:
    return [n for n, title in enumerate(titles) if re.fullmatch(pattern, _plain(title))]


def _plain(title: str) -> str:
    """In lower case, without punctuation or a remark in brackets."""
    return re.sub(r"\([^()]*\)|[\W_]", "", title.lower())


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""
