"""The configuration file of one of the sandbox's hosts."""

import os
from collections.abc import Mapping, MutableMapping
from pathlib import Path
from typing import Any

import attrs
import tomlkit
from tomlkit.exceptions import TOMLKitError

from kimfd import text
from kimfd.config import ConfigError
from kimfd.files import replace
from kimfd.pki.identity import IdentityFiles
from kimfd.sandbox import identities
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.ports import LOOPBACK, Ports
from kimfd.sandbox.trust.service import TrustService

_PREAMBLE = """\
# A host of the kimfd sandbox. Each start writes its addresses, ports and certificates anew.
# Any other key that you add, such as mail.max_size, stays.
"""


@attrs.frozen
class HostFile:
    path: Path
    pki: SandboxPKI
    trust: TrustService
    ports: Ports

    def write(self, domain: str, sections: Mapping[str, Any]) -> None:
        """`sections`, and what every host has. `domain` names its TLS identities."""
        file, keys = self.path, identities.KEY_TYPES
        try:
            document = tomlkit.parse(text.decode(file.read_bytes()) if file.exists() else _PREAMBLE)
        except TOMLKitError as error:
            raise ConfigError(f"{file}: is not valid TOML: {error}") from None
        lists = {"anchor": self.trust.anchor_file, "first_list": self.trust.list_file}
        common = {
            "store": {"folder": "store"},
            "tls": {
                "server": [self.files(identities.server(self.pki, domain, key)) for key in keys],
                "client": [self.files(identities.client(self.pki, domain, key)) for key in keys],
            },
            "verifiers": {"tsl": {key: self.relative(path) for key, path in lists.items()}},
            "ti": {"name_servers": [f"{LOOPBACK}:{self.ports['dns.port']}"]},
        }
        _merge(document, {"host": sections["host"], **common, **sections})
        # With no grace period, a revocation shows at the next handshake.
        verifiers: Any = document["verifiers"]
        verifiers["tsl"].setdefault("ocsp_grace_period", "0s")
        replace(file, tomlkit.dumps(document).encode())

    def files(self, files: IdentityFiles) -> dict[str, str]:
        return {"cert": self.relative(files.cert), "key": self.relative(files.key)}

    def relative(self, path: Path) -> str:
        return os.path.relpath(path, self.path.parent)


def _merge(document: MutableMapping[str, Any], values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        if isinstance(value, dict) and isinstance(document.get(key), dict):
            _merge(document[key], value)
        elif document.get(key) != value:
            document[key] = value
