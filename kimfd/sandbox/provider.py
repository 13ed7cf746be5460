"""One of the sandbox's providers: an ordinary configuration file, and its accounts."""

import itertools
import threading
import time
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import attrs

from kimfd import config
from kimfd.accounts import passwords, records, vouchers
from kimfd.accounts.address import Address
from kimfd.accounts.vouchers import Voucher
from kimfd.pki.certificates import read_certificates
from kimfd.pki.identity import IdentityFiles
from kimfd.sandbox import identities
from kimfd.sandbox.directory.entries import Entries
from kimfd.sandbox.directory.service import HOSTS
from kimfd.sandbox.folder import SandboxFolder
from kimfd.sandbox.hostfile import HostFile
from kimfd.sandbox.ports import LOOPBACK
from kimfd.store.schema import migrate
from kimfd.store.sql import Transaction

NAMES = ("a", "b")
_HASHING = threading.Semaphore(2)  # each hash takes 19 MiB

ACCOUNTS = 8


@attrs.frozen
class User:
    address: Address
    password: str
    telematik_id: str
    card: IdentityFiles


class Provider:
    def __init__(self, name: str, folder: SandboxFolder, file: HostFile) -> None:
        self.name = name
        self.domain = _domain(name)
        self.file = file
        self.ports = file.ports.of(name)
        self.users: list[User] = []
        self._folder = folder
        self._pki = file.pki

    def prepare(self, pool: Executor) -> None:
        """Make what is missing. Keys and password hashes take their time, hence the pool."""
        users = pool.map(self._user, range(1, ACCOUNTS + 2))
        self.file.write(self.domain, self._settings())  # makes the TLS keys meanwhile
        *self.users, self._newcomer = users
        with closing(config.load(self.file.path).store.engine.connect()) as store:
            migrate(store)
            with store.writing() as tx:
                self._add_accounts(tx, pool)
                self._reference_id = self._unused_voucher(tx)

    def enter_into(self, entries: Entries) -> None:
        for number, user in enumerate((*self.users, self._newcomer), 1):
            entries.ensure(
                user.telematik_id,
                name=f"Praxis {number} bei Anbieter {self.name.upper()}",
                certificate=read_certificates(user.card.cert)[0],
                fad=self.name,
                addresses={user.address.text: "1.5"} if user in self.users else {},
            )

    def describe(self) -> dict[str, Any]:
        return {
            "domain": self.domain,
            "config": str(self.file.path),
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
        pki, domain = self._pki, self.domain
        ports, others = self.file.ports, [name for name in NAMES if name != self.name]
        return {
            "host": {"name": f"mail.{domain}", "domains": [domain]},
            "smtp": {"interface": LOOPBACK, "port": self.ports["smtps"]},
            "pop3": {"interface": LOOPBACK, "port": self.ports["pop3s"]},
            "kas": {"interface": LOOPBACK, "port": self.ports["kas"], "public_address": LOOPBACK},
            "account_manager": {"interface": LOOPBACK, "port": self.ports["account_manager"]},
            "admin": {"port": self.ports["admin"], "explain_refusals": True},
            "directory": {"fad": self.name, "rest": f"{HOSTS[0]}:{ports['directory.rest']}"},
            "issuer": {
                "local": {
                    **self.file.files(pki.ca_files),
                    "register": self.file.relative(pki.ca_bundle.parent),
                }
            },
            # An MX record has no room for a port.
            "relay": {"routes": {_domain(n): {"port": ports[f"{n}.smtps"]} for n in others}},
        }

    def _add_accounts(self, tx: Transaction, pool: Executor) -> None:
        new = [user for user in self.users if records.find(tx, user.address) is None]
        hashes = pool.map(_hash, [user.password for user in new])
        for user, password_hash in zip(new, hashes, strict=True):
            records.add(tx, user.address, password_hash, user.telematik_id, int(time.time()))

    def _unused_voucher(self, tx: Transaction) -> str:
        now, owner = int(time.time()), self._newcomer
        for number in itertools.count(1):
            name = f"SANDBOX-{self.name.upper()}-{number}"
            if (voucher := vouchers.find(tx, name)) is None:
                voucher = Voucher(name, _hash(owner.password), now, owner.telematik_id)
                vouchers.add(tx, voucher)
            if voucher.usable(now):
                break
        return name


def _hash(password: str) -> str:
    with _HASHING:
        return passwords.make_hash(password)


def _domain(name: str) -> str:
    return f"{name}.kim.telematik"
