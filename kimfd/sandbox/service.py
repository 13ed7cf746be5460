"""The sandbox as a service: two ordinary hosts, and the TI around them."""

import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred

from kimfd import config, zone
from kimfd.files import replace
from kimfd.host import Host
from kimfd.pki.identity import Identity
from kimfd.sandbox import identities
from kimfd.sandbox.banner import banner
from kimfd.sandbox.directory.samples import add_sample_entries
from kimfd.sandbox.directory.service import (
    DirectoryService,
    directory_identities,
    directory_records,
)
from kimfd.sandbox.epa import RecordProvider
from kimfd.sandbox.folder import SandboxFolder
from kimfd.sandbox.hostfile import HostFile
from kimfd.sandbox.nameserver import NameServer
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.ports import Ports
from kimfd.sandbox.provider import NAMES, Provider
from kimfd.sandbox.sample import sample_mail
from kimfd.sandbox.trust.controls import PKI_FOLDER
from kimfd.sandbox.trust.service import TrustService
from kimfd.services import Stack, StartError
from kimfd.settings import SettingError
from kimfd.store.errors import StoreError
from kimfd.ti.records import Record


class Sandbox(Stack):
    """Building it makes whatever the folder still lacks, and blocks while it does."""

    def __init__(self, path: Path, port_base: int, reactor: Any) -> None:
        Stack.__init__(self)
        self._ports = Ports(port_base)
        try:
            self._folder = SandboxFolder(path)
            self._pki = SandboxPKI(self._folder.path / PKI_FOLDER)
            self._trust = self.add(
                TrustService(
                    self._folder.path, self._pki, self._ports["trust.http"], reactor, reactor
                )
            )
            self._providers = [Provider(n, self._folder, self._file(n)) for n in NAMES]
            self._epa = RecordProvider(self._file("epa"))
            self._manifest = self._prepare()
            self._add_directory(reactor)
        except (OSError, StoreError, SettingError) as error:
            raise StartError(f"cannot set up a sandbox in {path}: {error}") from error
        self.add(NameServer(reactor, self._ports["dns.port"], self._records()))
        for provider in self._providers:
            self.add(Host(provider.file.path, reactor))
        for neighbour in self._epa.neighbours(reactor):
            self.add(neighbour)
        self.add(Host(self._epa.file.path, reactor))
        # Now, because a twistd that forks into the background would keep them in its parent.
        self._ports.release()

    def startService(self) -> None:
        Stack.startService(self)
        replace(self._folder.manifest, json.dumps(self._manifest, indent=2).encode() + b"\n")
        # twistd has turned sys.stdout into the log, whose prefixes would spoil the commands.
        print(
            banner(self._manifest, self._folder.manifest), end="", file=sys.__stdout__, flush=True
        )

    def stopService(self) -> Deferred[None]:
        return Stack.stopService(self).addCallback(lambda _: self._folder.release())

    def _file(self, name: str) -> HostFile:
        return HostFile(
            self._folder.path / name / "kimfd.toml", self._pki, self._trust, self._ports
        )

    def _prepare(self) -> dict[str, Any]:
        # The providers wait for the pool, so they run beside it. Together they keep it busy.
        with (
            ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool,
            ThreadPoolExecutor() as beside,
        ):
            modules = pool.submit(identities.client_modules, self._pki)
            epa = pool.submit(self._epa.prepare)
            list(beside.map(lambda provider: provider.prepare(pool), self._providers))
            epa.result()
        return {
            "ca": str(self._pki.ca_bundle),
            "sample_mail": str(self._sample_mail()),
            "client_module": {n: identities.describe(f) for n, f in modules.result().items()},
            "trust": self._trust.describe(),
            "dns": self._ports.of("dns"),
            "directory": {"ports": self._ports.of("directory")},
            "providers": [provider.describe() for provider in self._providers],
            "epa": self._epa.describe(),
        }

    def _add_directory(self, reactor: Any) -> None:
        folder, ports = self._folder.path / "directory", self._ports.of("directory")
        served, ca = directory_identities(self._pki), self._pki.ca_bundle
        directory = DirectoryService(folder, served, ca, ports["ldaps"], ports["rest"], reactor)
        for provider in self._providers:
            provider.enter_into(directory.entries)
        add_sample_entries(directory.entries)
        self.add(directory)

    def _records(self) -> list[Record]:
        records = directory_records(self._ports.of("directory")) + self._epa.neighbours_records()
        for provider in self._providers:
            with config.errors_of(provider.file.path):
                records += zone.records_of(config.load(provider.file.path))
        return records

    def _sample_mail(self) -> Path:
        file = self._folder.path / "sample.eml"
        sender, recipient = self._providers[0].users[:2]
        newest_key = max(user.card.cert.stat().st_mtime for user in (sender, recipient))
        if not file.exists() or file.stat().st_mtime < newest_key:
            mail = sample_mail(
                sender.address.text,
                Identity.load(sender.card),
                recipient.address.text,
                Identity.load(recipient.card),
                datetime.now(UTC),
            )
            replace(file, mail)
        return file
