"""What we say of each requirement, as kim.toml and epa.toml have it."""

import tomllib
from pathlib import Path

import attrs

PARTS = {"KIM": "kim.toml", "ePA": "epa.toml"}
MET, NOT_MET = "met", "not met"
STATUSES = {
    MET: "met",
    "operator": "operator's duty",
    "client module": "client module's duty",
    "client": "another product's duty",
    "struck": "struck",
    NOT_MET: "not met",
}


@attrs.frozen(kw_only=True)
class Entry:
    id: str
    part: str
    title: str
    status: str = attrs.field(validator=attrs.validators.in_(STATUSES))
    note: str = ""
    page: str = ""
    """A page in docs/, with its anchor."""


def entries():
    found = []
    for part, name in PARTS.items():
        file = Path(__file__).with_name(name)
        table = tomllib.loads(file.read_text(encoding="utf-8")) if file.exists() else {}
        for key, fields in table.items():
            page = fields.pop("page", "").removeprefix("docs/")
            found.append(Entry(id=key, part=part, page=page, **fields))
    return found
