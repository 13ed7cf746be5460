"""I_Directory_Application_Maintenance 1.1.4: the KOM-LE_Fachdaten, and reading entries."""

import itertools
from collections.abc import Mapping
from typing import Any

import attrs

from kimfd.sandbox.directory import rules
from kimfd.sandbox.directory.entries import Entries, Entry
from kimfd.sandbox.directory.matching import has_substrings
from kimfd.sandbox.directory.rules import Rejected
from kimfd.ti.directory.query import MAX_ENTRIES


@attrs.frozen
class Call:
    method: str
    path: tuple[str, ...]
    query: Mapping[str, str]
    content_type: str
    body: bytes
    caller: str
    """The provider's id, going by its certificate."""


@attrs.frozen
class Reply:
    status: int
    body: Any = None
    """Sent as JSON, unless it is bytes."""


class Maintenance:
    def __init__(self, entries: Entries) -> None:
        self._entries = entries

    def answer(self, call: Call) -> Reply:
        """Blocks."""
        try:
            return self._route(call)
        except Rejected as rejection:
            return Reply(rejection.status, rejection.body)

    def _route(self, call: Call) -> Reply:
        match call.method, call.path:
            case "GET", ("DirectoryEntries",):
                return self._find(call.query)
            case "POST", ("DirectoryEntries", telematik_id, "KOM-LE_Fachdaten"):
                self._write(telematik_id, call.query.get("fad") or call.caller, call)
                return Reply(201)
            case "GET", ("DirectoryEntries", telematik_id, "KOM-LE_Fachdaten", fad):
                entry = self._entries.get(telematik_id)
                if entry is None or fad not in entry.fachdaten:
                    return Reply(404)
                return Reply(200, _fad1(entry, fad))
            case "PUT" | "DELETE", ("DirectoryEntries", telematik_id, "KOM-LE_Fachdaten", fad):
                self._write(telematik_id, fad, call)
                return Reply(200)
            case _, ("DirectoryEntries",) | ("DirectoryEntries", _, "KOM-LE_Fachdaten"):
                return Reply(405)
        return Reply(404)

    def _write(self, telematik_id: str, fad: str, call: Call) -> None:
        def change(entry: Entry | None) -> Entry:
            if entry is None or (call.method != "POST" and fad not in entry.fachdaten):
                raise Rejected(404)
            if call.method == "POST" and fad in entry.fachdaten:
                raise Rejected(400, "fad", "this provider already has Fachdaten here")
            fachdaten = dict(entry.fachdaten)
            if call.method == "DELETE":
                del fachdaten[fad]
            elif call.content_type == "application/json":
                fachdaten[fad] = rules.read_fachdaten(call.body)
            else:
                raise Rejected(400, "FAD1", "the Content-Type is not application/json")
            changed = attrs.evolve(entry, fachdaten=fachdaten)
            rules.check_addresses(entry, changed, self._entries)
            return changed

        self._entries.change(telematik_id, change)

    def _find(self, query: Mapping[str, str]) -> Reply:
        filters = dict(query)
        base_only = filters.pop("baseEntryOnly", "").lower() == "true"
        found = (e for e in self._entries if all(_passes(e, *each) for each in filters.items()))
        body = [_whole(entry, base_only) for entry in itertools.islice(found, MAX_ENTRIES)]
        return Reply(200, body) if body else Reply(404)


def _passes(entry: Entry, name: str, pattern: str) -> bool:
    """A_22361: "*" is a wildcard, and "\\00" asks for an attribute that is missing."""
    if name == "telematikID-SubStr":
        name, pattern = "telematikID", pattern + "*"
    value = (_base(entry) | {"uid": entry.uid}).get(name, [])
    values = [str(each).casefold() for each in (value if isinstance(value, list) else [value])]
    if pattern == "\\00":
        return not values
    if "*" not in pattern:
        return pattern.casefold() in values
    initial, *middle, final = pattern.casefold().split("*")
    return any(has_substrings(value, initial, middle, final) for value in values)


def _whole(entry: Entry, base_only: bool) -> dict[str, Any]:
    base = {"DirectoryEntryBase": _base(entry)}
    if base_only:
        return base
    certificate = {
        "dn": _dn(entry),
        "telematikID": entry.telematik_id,
        "entryType": str(entry.entry_type),
        "professionOID": [entry.profession_oid],
        "usage": entry.usage,
        "userCertificate": entry.certificate,
    }
    providers = [_fad1(entry, fad) for fad in entry.fachdaten]
    return base | {
        "userCertificates": [certificate] if entry.certificate else [],
        "Fachdaten": [{"dn": _dn(entry), "FAD1": providers}] if providers else [],
    }


def _base(entry: Entry) -> dict[str, Any]:
    limit = {} if entry.max_addresses is None else {"maxKOMLEadr": str(entry.max_addresses)}
    return {
        "dn": _dn(entry),
        "cn": entry.name,
        "displayName": entry.name,
        "countryCode": "DE",
        "telematikID": entry.telematik_id,
        "entryType": [str(entry.entry_type)],
        "professionOID": [entry.profession_oid],
        "personalEntry": entry.is_personal,
        "dataFromAuthority": True,
        **limit,
    }


def _fad1(entry: Entry, fad: str) -> dict[str, Any]:
    return {"dn": _dn(entry) | {"ou": [fad, "KOM-LE", "fachdaten"]}, **entry.fachdaten[fad]}


def _dn(entry: Entry) -> dict[str, Any]:
    return {"uid": entry.uid, "dc": ["data", "vzd"]}
