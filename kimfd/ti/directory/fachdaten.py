"""What one provider keeps on a directory entry: its addresses there, and their KIM versions."""

import json
from typing import Any, Self

import attrs

from kimfd.accounts.address import Address

DEFAULT_VERSION = "1.0"
"""That of an address without an item in komLeData."""

_KNOWN_FIELDS = {"dn", "mail", "komLeData", "kimData"}

_Object = dict[str, Any]


@attrs.frozen
class Fachdaten:
    """A write replaces all of it, so it also carries what we do not understand."""

    items: dict[Address, _Object | None] = attrs.Factory(dict)
    """Each address, with its item in komLeData."""
    other_fields: _Object = attrs.Factory(dict)

    @classmethod
    def parse(cls, body: bytes) -> Self:
        """From the body of a GET. Raises `ValueError`."""
        fields = json.loads(body)
        if not isinstance(fields, dict) or not fields.keys() & _KNOWN_FIELDS:
            raise ValueError("no Fachdaten")
        classic, tagged = _items(fields, "komLeData"), _items(fields, "kimData")
        addresses = map(Address, _list(fields, "mail", str))
        return cls(
            {each: _writable(classic.get(each), tagged.get(each)) for each in addresses},
            {name: value for name, value in fields.items() if name not in _KNOWN_FIELDS},
        )

    def serialize(self) -> bytes:
        """The body of a POST or PUT. `dn` is read-only, and stays out."""
        lists = {
            "mail": [address.text for address in self.items],
            "komLeData": [item for item in self.items.values() if item],
        }
        return json.dumps(self.other_fields | lists).encode()

    @property
    def versions(self) -> dict[Address, str]:
        return {
            address: str((item or {}).get("version") or DEFAULT_VERSION)
            for address, item in self.items.items()
        }

    def with_address(self, address: Address, version: str) -> Self:
        if self.versions.get(address) == version:
            return self
        spelling = next((known for known in self.items if known == address), address).text
        item = (self.items.get(address) or {"mail": spelling}) | {"version": version}
        return attrs.evolve(self, items=self.items | {address: item})

    def without(self, address: Address) -> Self:
        return attrs.evolve(self, items={a: item for a, item in self.items.items() if a != address})


def _writable(classic: _Object | None, tagged: _Object | None) -> _Object | None:
    # Interface 1.4.9 takes appTags and noVzdMailEntry in komLeData, but shows the tags only in
    # kimData, and the flag only by leaving the address out of komLeData.
    if tagged is None:
        return classic
    return tagged | (classic or {"noVzdMailEntry": True})


def _items(fields: _Object, name: str) -> dict[Address, _Object]:
    items = _list(fields, name, dict)
    if not all(isinstance(item.get("mail"), str) for item in items):
        raise ValueError(f"an item of {name} has no address")
    return {Address(item["mail"]): item for item in items}


def _list(fields: _Object, name: str, kind: type) -> list[Any]:
    values = [] if fields.get(name) is None else fields[name]
    if not isinstance(values, list) or not all(isinstance(value, kind) for value in values):
        raise ValueError(f"{name} has the wrong type")
    return values
