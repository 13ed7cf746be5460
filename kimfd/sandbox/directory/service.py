"""The directory's two ports as one service, with its certificates and its names in the DNS."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from twisted.internet.protocol import Factory
from twisted.protocols.tls import TLSMemoryBIOFactory

from kimfd.net.gate import Handshake
from kimfd.net.listener import Listener, ListenerSettings
from kimfd.pki.cafile import CaFileVerifier
from kimfd.pki.identity import Identity
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_ZD_TLS_S
from kimfd.pki.tls import ClientCertificate, ServerTLS
from kimfd.pki.verifier import PROVIDER_CLIENT, identify
from kimfd.sandbox.directory.entries import Entries
from kimfd.sandbox.directory.ldap import QueryProtocol
from kimfd.sandbox.directory.maintenance import Call, Maintenance, Reply
from kimfd.sandbox.directory.web import MaintenanceSite
from kimfd.sandbox.identities import KEY_TYPES
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.ports import LOOPBACK
from kimfd.sandbox.tcp import TCPServer
from kimfd.services import Stack, Threads
from kimfd.settings import IPAddress, Port
from kimfd.ti.directory.location import PRODUCTION, TEST
from kimfd.ti.records import Record

HOSTS = (PRODUCTION.rest_host, TEST.rest_host)


class DirectoryService(Stack):
    """Keeps its entries in `folder`. Every Fachdienst that `client_ca` has certified may write."""

    def __init__(
        self,
        folder: Path,
        identities: Sequence[Identity],
        client_ca: Path,
        ldaps_port: int,
        rest_port: int,
        reactor: Any,
    ) -> None:
        Stack.__init__(self)
        self.entries = Entries(folder / "entries.json")
        self._maintenance = Maintenance(self.entries)
        self._threads = self.add(Threads(reactor, "directory", 1))

        queries = Factory.forProtocol(lambda: QueryProtocol(self.entries, reactor))
        # TIP1-A_5566: an LDAP client does not authenticate.
        ldaps = TLSMemoryBIOFactory(
            ServerTLS(identities, reactor, ClientCertificate.UNWANTED), False, queries, reactor
        )
        queries.noisy = ldaps.noisy = False
        self._ldaps = self.add(TCPServer(reactor, "the directory", ldaps_port, ldaps))

        settings = ListenerSettings(port=Port(rest_port), interface=IPAddress(LOOPBACK))
        verifier = CaFileVerifier.load(client_ca, reactor)
        handshake = Handshake(
            ServerTLS(identities, reactor),
            functools.partial(identify, verifier, parties=[PROVIDER_CLIENT]),
            settings.handshake_timeout,
            reactor,
            reactor,
        )
        site = MaintenanceSite(self.answer, reactor)
        self._rest = self.add(Listener(reactor, "directory", settings, handshake, site))

    @property
    def ports(self) -> dict[str, int]:
        """Asking opens them."""
        return {"ldaps": self._ldaps.port, "rest": self._rest.port}

    async def answer(self, call: Call) -> Reply:
        return await self._threads.run(self._maintenance.answer, call)


def directory_identities(pki: SandboxPKI) -> list[Identity]:
    """RSA and brainpool. Blocks."""
    return [
        Identity.load(
            pki.identity(
                f"directory-{name}",
                C_ZD_TLS_S,
                key_type,
                common_name=HOSTS[0],
                role=Role.DIRECTORY,
                hosts=[*HOSTS, "localhost", LOOPBACK],
            )
        )
        for name, key_type in KEY_TYPES.items()
    ]


def directory_records(ports: Mapping[str, int]) -> list[Record]:
    """For production and for test domains (TIP1-A_5561). Only LDAP's port is in the DNS."""
    records = []
    for environment in (PRODUCTION, TEST):
        service, host = environment.ldap_service, environment.rest_host
        instance = f"sandbox.{service}"
        records += [
            Record(service, "PTR", f"{instance}."),
            Record(instance, "SRV", f"5 10 {ports['ldaps']} {host}."),
            Record(instance, "TXT", '"txtvers=1"'),
            Record(host, "A", LOOPBACK),
        ]
    return records
