"""One of the sandbox's providers: an ordinary configuration file, and its accounts."""

import itertools
import os
import time
from collections.abc import Mapping, MutableMapping
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path
from typing import Any

import attrs
import tomlkit
from tomlkit.exceptions import TOMLKitError

from kimfd import config, text
from kimfd.accounts import passwords, records, vouchers
from kimfd.accounts.address import Address
from kimfd.accounts.vouchers import Voucher
from kimfd.config import ConfigError
from kimfd.files import replace
from kimfd.pki.certificates import read_certificates
from kimfd.pki.identity import IdentityFiles
from kimfd.sandbox import identities
from kimfd.sandbox.directory.entries import Entries
from kimfd.sandbox.directory.service import HOSTS
from kimfd.sandbox.folder import SandboxFolder
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.ports import LOOPBACK, Ports
from kimfd.sandbox.trust.service import TrustService
from kimfd.store.schema import migrate
from kimfd.store.sql import Transaction

NAMES = ("a", "b")
ACCOUNTS = 8

_PREAMBLE = """\
# A provider of the kimfd sandbox. Each start writes its addresses, ports and certificates anew.
# Any other key that you add, such as mail.max_size, stays.
"""


@attrs.frozen
class User:
    address: Address
    password: str
    telematik_id: str
    card: IdentityFiles


class Provider:
    def __init__(
        self, name: str, folder: SandboxFolder, pki: SandboxPKI, trust: TrustService, ports: Ports
    ) -> None:
        self.name = name
        self.domain = _domain(name)
        self.config_file = folder.path / name / "kimfd.toml"
        self.ports = ports.of(name)
        self.users: list[User] = []
        self._folder = folder
        self._pki = pki
        self._trust = trust
        self._all_ports = ports

    def prepare(self, pool: Executor) -> None:
        """Make what is missing. Keys and password hashes take their time, hence the pool."""
        users = pool.map(self._user, range(1, ACCOUNTS + 2))
        self._write_config()  # makes the TLS keys meanwhile
        *self.users, self._newcomer = users
        with closing(config.load(self.config_file).store.engine.connect()) as store:
            migrate(store)
            with store.writing() as tx:
                self._add_accounts(tx, pool)
                self._reference_id = self._unused_voucher(tx)

    def enter_into(self, entries: Entries) -> None:
        for user in (*self.users, self._newcomer):
            entries.ensure(
                user.telematik_id,
                name=f"Praxis {user.telematik_id}",
                certificate=read_certificates(user.card.cert)[0],
                fad=self.name,
                addresses={user.address.text: "1.5"} if user in self.users else {},
            )

    def describe(self) -> dict[str, Any]:
        return {
            "domain": self.domain,
            "config": str(self.config_file),
            "ports": self.ports,
            "tls_client": identities.describe(identities.client(self._pki, self.domain, "rsa")),
            "accounts": [
                {
                    "address": user.address.text,
                    "password": user.password,
                    "telematik_id": user.telematik_id,
                    "card": identities.describe(user.card),
                }
                for user in self.users
            ],
            "voucher": {
                "reference_id": self._reference_id,
                "initial_password": self._newcomer.password,
                "telematik_id": self._newcomer.telematik_id,
                "card": identities.describe(self._newcomer.card),
            },
        }

    def _user(self, number: int) -> User:
        address = Address(f"praxis{number}@{self.domain}")
        telematik_id = f"1-SANDBOX-{self.name.upper()}{number}"
        card = identities.card(self._pki, telematik_id)
        return User(address, self._folder.password(address.key), telematik_id, card)

    def _settings(self) -> dict[str, Any]:
        pki, domain, keys = self._pki, self.domain, identities.KEY_TYPES
        ports, others = self._all_ports, [name for name in NAMES if name != self.name]
        return {
            "host": {"name": f"mail.{domain}", "domains": [domain]},
            "store": {"folder": "store"},
            "tls": {
                "server": [self._files(identities.server(pki, domain, key)) for key in keys],
                "client": [self._files(identities.client(pki, domain, key)) for key in keys],
            },
            "verifiers": {
                "tsl": {
                    "anchor": self._relative(self._trust.anchor_file),
                    "first_list": self._relative(self._trust.list_file),
                }
            },
            "ti": {"name_servers": [f"{LOOPBACK}:{ports['dns.port']}"]},
            "smtp": {"interface": LOOPBACK, "port": self.ports["smtps"]},
            "pop3": {"interface": LOOPBACK, "port": self.ports["pop3s"]},
            "kas": {"interface": LOOPBACK, "port": self.ports["kas"], "public_address": LOOPBACK},
            "account_manager": {"interface": LOOPBACK, "port": self.ports["account_manager"]},
            "directory": {"fad": self.name, "rest": f"{HOSTS[0]}:{ports['directory.rest']}"},
            "issuer": {
                "local": {
                    **self._files(pki.ca_files),
                    "register": self._relative(pki.ca_bundle.parent),
                }
            },
            # An MX record has no room for a port.
            "relay": {"routes": {_domain(n): {"port": ports[f"{n}.smtps"]} for n in others}},
        }

    def _write_config(self) -> None:
        file = self.config_file
        try:
            document = tomlkit.parse(text.decode(file.read_bytes()) if file.exists() else _PREAMBLE)
        except TOMLKitError as error:
            raise ConfigError(f"{file}: is not valid TOML: {error}") from None
        _merge(document, self._settings())
        # With no grace period, a revocation shows at the next handshake.
        verifiers: Any = document["verifiers"]
        verifiers["tsl"].setdefault("ocsp_grace_period", "0s")
        replace(file, tomlkit.dumps(document).encode())

    def _add_accounts(self, tx: Transaction, pool: Executor) -> None:
        new = [user for user in self.users if records.find(tx, user.address) is None]
        hashes = pool.map(passwords.make_hash, [user.password for user in new])
        for user, password_hash in zip(new, hashes, strict=True):
            records.add(tx, user.address, password_hash, user.telematik_id, int(time.time()))

    def _unused_voucher(self, tx: Transaction) -> str:
        now, owner = int(time.time()), self._newcomer
        for number in itertools.count(1):
            name = f"SANDBOX-{self.name.upper()}-{number}"
            if (voucher := vouchers.find(tx, name)) is None:
                voucher = Voucher(
                    name, passwords.make_hash(owner.password), now, owner.telematik_id
                )
                vouchers.add(tx, voucher)
            if voucher.usable(now):
                break
        return name

    def _files(self, files: IdentityFiles) -> dict[str, str]:
        return {"cert": self._relative(files.cert), "key": self._relative(files.key)}

    def _relative(self, path: Path) -> str:
        return os.path.relpath(path, self.config_file.parent)


def _domain(name: str) -> str:
    return f"{name}.kim.telematik"


def _merge(document: MutableMapping[str, Any], values: Mapping[str, Any]) -> None:
    for key, value in values.items():
        if isinstance(value, dict) and isinstance(document.get(key), dict):
            _merge(document[key], value)
        elif document.get(key) != value:
            document[key] = value
