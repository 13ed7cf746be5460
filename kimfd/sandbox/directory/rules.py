"""Which Fachdaten the directory takes."""

import json
from collections.abc import Iterable
from typing import Any

from kimfd.sandbox.directory.entries import FAD1, Entry

VERSIONS = ("1.0", "1.5", "1.5+")


class Rejected(Exception):
    def __init__(self, status: int, attribute: str = "", cause: str = "") -> None:
        super().__init__(status, attribute, cause)
        self.status = status
        self.body = {"attributeName": attribute, "attributeError": cause} if cause else None


def read_fachdaten(body: bytes) -> FAD1:
    try:
        fields = json.loads(body)
        json.dumps(fields, ensure_ascii=False, allow_nan=False).encode()  # no NaN, no surrogates
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise Rejected(400, "FAD1", "the body is not a JSON object")
    fields.pop("dn", None)
    mail, items = _list(fields, "mail", str), _list(fields, "komLeData", dict)
    addresses = {address.lower() for address in mail}
    if len(addresses) < len(mail) or not all("@" in address for address in mail):
        raise Rejected(400, "mail", "an address is malformed or there twice")
    for item in items:
        address = item.get("mail")
        if not isinstance(address, str) or address.lower() not in addresses:
            raise Rejected(400, "komLeData", "an item's address is not in mail, or there twice")
        addresses.remove(address.lower())
        # The interface says 400, and gemSpec_VZD 422.
        if item.get("version") not in VERSIONS:
            raise Rejected(400, "KOM-LE_Version", f"not one of {', '.join(VERSIONS)}")
    return fields | {"mail": mail, "komLeData": items}


def check_addresses(before: Entry, after: Entry, directory: Iterable[Entry]) -> None:
    # A_20262, A_20263: an entry that is over its limit may still shrink.
    limit = after.max_addresses
    if limit is not None and len(after.mail) > max(limit, len(before.mail)):
        raise Rejected(400, "mail", "maxKOMLEadr is exceeded")
    addresses = {address.lower() for address in after.mail}
    if len(addresses) < len(after.mail):
        raise Rejected(422, "mail", "another provider has put an address on this entry")
    others = (entry for entry in directory if entry.telematik_id != after.telematik_id)
    added = addresses - {address.lower() for address in before.mail}
    if any(address.lower() in added for entry in others for address in entry.mail):
        raise Rejected(422, "mail", "an address is already on another entry")


def _list(fields: dict[str, Any], name: str, kind: type) -> list[Any]:
    values = fields.get(name, [])
    if not isinstance(values, list) or not all(isinstance(value, kind) for value in values):
        raise Rejected(400, name, "has the wrong type")
    return values
