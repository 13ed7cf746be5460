"""The last file of a backup. It vouches for the index, which vouches for the blobs."""

import json

import attrs

from kimfd import files
from kimfd.store.backup.content import Damage, Fingerprint
from kimfd.store.backup.index import check_format
from kimfd.store.backup.layout import INDEX, Layout
from kimfd.store.errors import StoreError
from kimfd.store.schema import migrations

FORMAT = 1


@attrs.frozen(kw_only=True)
class Manifest:
    kimfd: str
    store_format: int
    taken_at: int
    files: dict[str, Fingerprint]
    """The index and the verifiers' state, by their paths in the backup."""


def save(backup: Layout, manifest: Manifest) -> None:
    record = {"format": FORMAT, **attrs.asdict(manifest)}
    files.replace(backup.manifest, json.dumps(record, indent=2).encode())


def load(backup: Layout) -> Manifest:
    """Refuses a backup that is unfinished or newer, or has other state files than it lists."""
    try:
        record = json.loads(backup.manifest.read_bytes())
        check_format("backup", record["format"], FORMAT)
        check_format("store in the backup", record["store_format"], max(migrations()))
        manifest = Manifest(
            kimfd=record["kimfd"],
            store_format=record["store_format"],
            taken_at=int(record["taken_at"]),
            files={name: Fingerprint(**each) for name, each in record["files"].items()},
        )
    except FileNotFoundError:
        raise StoreError(
            f"{backup.root} is no backup, or an unfinished one: {backup.manifest.name} is missing"
        ) from None
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
        raise Damage(f"{backup.manifest} is malformed") from None
    for name in sorted(manifest.files.keys() ^ {INDEX, *backup.state_files()}):
        cause = "missing" if name in manifest.files else "not in the manifest"
        raise Damage(f"{backup.root / name} is {cause}")
    return manifest
