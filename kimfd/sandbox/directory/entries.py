"""The directory's entries, and the file that keeps them."""

import base64
import json
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from kimfd.files import replace
from kimfd.pki.oids import Role
from kimfd.services import StartError
from kimfd.ti.directory.fachdaten import DEFAULT_VERSION

FAD1 = dict[str, Any]
"""One provider's Fachdaten as they were written: `mail`, `komLeData`, and any other fields."""

_NAMESPACE = uuid.uuid5(uuid.NAMESPACE_DNS, "vzd.telematik")


@attrs.frozen(kw_only=True)
class Entry:
    telematik_id: str
    name: str
    entry_type: int
    profession_oid: str
    certificate: str | None
    """DER in base64."""
    usage: list[str]
    max_addresses: int | None
    fachdaten: dict[str, FAD1]
    """By the provider's id."""
    details: dict[str, list[str]] = attrs.Factory(dict)
    """More LDAP attributes, like `street`. They take the place of those made from the name."""

    @property
    def uid(self) -> str:
        return str(uuid.uuid5(_NAMESPACE, self.telematik_id))

    @property
    def is_personal(self) -> bool:
        return self.entry_type == 1

    @property
    def mail(self) -> list[str]:
        return [address for data in self.fachdaten.values() for address in data["mail"]]

    @property
    def versions(self) -> dict[str, str]:
        """Of the addresses that have an item in komLeData."""
        items = (item for data in self.fachdaten.values() for item in data["komLeData"])
        return {item["mail"]: item["version"] for item in items}


class Entries:
    """Any thread may use it. A change blocks until it is on disk, and reading never does."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._lock = threading.Lock()
        try:
            saved = json.loads(file.read_bytes()) if file.exists() else []
            self._entries = {row["telematik_id"].lower(): Entry(**row) for row in saved}
        except (ValueError, TypeError, KeyError) as error:
            raise StartError(f"{file} is damaged ({error}); mend or delete it") from None

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries.values())

    def get(self, telematik_id: str) -> Entry | None:
        return self._entries.get(telematik_id.lower())

    def addresses(self, telematik_id: str) -> dict[str, str]:
        """Those of all providers, with their KIM versions. A missing entry has none."""
        if (entry := self.get(telematik_id)) is None:
            return {}
        versions = {address.lower(): version for address, version in entry.versions.items()}
        return {address: versions.get(address.lower(), DEFAULT_VERSION) for address in entry.mail}

    def ensure(
        self,
        telematik_id: str,
        *,
        name: str,
        entry_type: int = 3,
        profession_oid: str = Role.PRAXIS_ARZT,
        certificate: x509.Certificate | None = None,
        fad: str | None = None,
        addresses: Mapping[str, str] = {},
        usage: Sequence[str] = ("KOM-LE", "ePA"),
        max_addresses: int | None = None,
    ) -> None:
        """Create an entry unless it exists. `addresses`, with their versions, are `fad`'s."""
        if addresses and fad is None:
            raise ValueError("addresses need the fad of their provider")
        items = [{"mail": address, "version": version} for address, version in addresses.items()]
        der = certificate.public_bytes(Encoding.DER) if certificate else None
        entry = Entry(
            telematik_id=telematik_id,
            name=name,
            entry_type=entry_type,
            profession_oid=str(profession_oid),
            certificate=base64.b64encode(der).decode() if der else None,
            usage=list(usage),
            max_addresses=max_addresses,
            fachdaten={fad: {"mail": list(addresses), "komLeData": items}} if fad and items else {},
        )
        self.change(telematik_id, lambda existing: existing or entry)

    def change(self, telematik_id: str, change: Callable[[Entry | None], Entry]) -> None:
        """No other change comes between what `change` sees and what it returns."""
        with self._lock:
            before = self.get(telematik_id)
            if (after := change(before)) != before:
                self._save(self._entries | {telematik_id.lower(): after})

    def add(self, entries: Sequence[Entry]) -> None:
        """Create those that do not exist, in one write."""
        with self._lock:
            new = {e.telematik_id.lower(): e for e in entries if self.get(e.telematik_id) is None}
            self._save(self._entries | new)

    def _save(self, entries: dict[str, Entry]) -> None:
        rows = [attrs.asdict(entry) for entry in entries.values()]
        replace(self._file, json.dumps(rows, indent=2).encode() + b"\n")
        self._entries = entries
