"""Distinguished names in the directory's flat tree. An app's own text never reaches it as a DN."""

import re

import attrs

from kimfd.ti.directory.query import BASE, Entry

TELEMATIK_ID = "telematikID"

_EXAMPLE_BASE = "dc=vzd,dc=telematik"  # as in the specification's example (6.2.2.3)
_UID = re.compile(
    r"(?:uid|userid|0\.9\.2342\.19200300\.100\.1\.1)=([a-z0-9._-]{1,256})", re.I | re.A
)


@attrs.frozen
class Place:
    root: str
    """`BASE`, or its other spelling."""
    uid: str | None = None
    """None is the root itself."""


def place_of(dn: str) -> Place | None:
    """None for all but the root and its children."""
    parts = ["=".join(side.strip() for side in part.split("=")) for part in dn.split(",")]
    root = ",".join(parts[-2:]).lower()
    if root not in (BASE, _EXAMPLE_BASE):
        return None
    if len(parts) == 2:
        return Place(root)
    child = _UID.fullmatch(",".join(parts[:-2]))
    return Place(root, child[1]) if child else None


def public_uid(entry: Entry) -> str | None:
    """The uid in an entry's DN, unless that may give its Telematik-ID away (A_17748)."""
    place = place_of(entry.dn)
    secrets = [value.decode(errors="replace").lower() for value in entry.values(TELEMATIK_ID)]
    if place is None or not secrets or any(secret in entry.dn.lower() for secret in secrets):
        return None
    return place.uid


def public_dn(entry: Entry, root: str, position: int) -> str:
    """An entry without a public uid is named after its position in the reply."""
    return f"uid={public_uid(entry) or f'unnamed-{position}'},{root}"
