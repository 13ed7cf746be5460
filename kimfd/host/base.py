"""What the services of a host rest on: store, trust, network, logins and logs."""

import functools
import os
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Any

import attrs
from twisted.application.service import IService
from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.interfaces import IReactorTime

from kimfd import config, settings
from kimfd.accounts.hashing import Hashing
from kimfd.accounts.login import PasswordChecker, make_portal
from kimfd.config import Config
from kimfd.crew import Crew
from kimfd.host.keyring import Keyring, Packed
from kimfd.net.conversation import Timing
from kimfd.net.dialer import Dialer
from kimfd.net.gate import Handshake
from kimfd.net.listener import Listener, ListenerSettings, Protocols
from kimfd.net.ports import Ports
from kimfd.ops.debuglog import DebugLog, DebugSwitch
from kimfd.ops.logs import LogFiles, LogOutput, make_observer
from kimfd.pki.plugins import VerifierContext, find_plugins
from kimfd.pki.tls import ClientCertificate, ServerTLS
from kimfd.pki.verifier import ICertificateVerifier, Party, identify
from kimfd.services import Job, Stack, Threads
from kimfd.settings import SettingError, below
from kimfd.store.service import Store
from kimfd.store.shared.board import Board
from kimfd.ti.directory.client import Directory
from kimfd.ti.directory.settings import DirectorySettings
from kimfd.ti.resolver import Resolver

HOUR = 3600


@attrs.frozen
class Assignment:
    """What a supervisor gives a worker."""

    config: Config
    crew: Crew
    ports: Ports
    board: Board | None
    identities: Packed = attrs.field(factory=dict, repr=False)


class Foundations(Stack):
    def __init__(
        self, file: Path, reactor: Any, clock: IReactorTime, given: Assignment | None
    ) -> None:
        Stack.__init__(self)
        given = given or Assignment(config.load(file), Crew(), Ports(reactor), None)
        self.config, self.crew, self.ports = given.config, given.crew, given.ports
        self.reactor = reactor
        self.clock = clock
        self.listeners: dict[str, Listener] = {}
        self._directory: Directory | None = None
        self._folder = file.absolute().parent
        self.keyring = Keyring(given.identities)
        self.certificates = self.keyring.certificates
        self._server_identities = self.keyring.for_tls("tls.server", self.config.tls.server)
        self.log_files = self._add_log()
        name_servers = self.config.ti.name_servers
        self.resolver = Resolver(name_servers, self.threads("dns", 16))
        identities = self.keyring.for_tls("tls.client", self.config.tls.client)
        resolve = self.resolver.addresses if name_servers else None
        self.dialer = Dialer(reactor, clock, identities, resolve)
        self.keyring.on_renewal("tls.client", self.dialer.use)
        self.store = self.add(Store(reactor, clock, self.config.store, given.board))
        self.signing = self.threads("pki", 2)
        self.verifiers = {name: self._add_verifier(name) for name in self.config.verifiers}
        cores = 1 if self.config.host.pin_workers else os.cpu_count() or 1
        self.hashing = self.add(Hashing(reactor, "argon2", min(cores, 3)))
        self.checker = PasswordChecker(
            self.store.database, self.store.shared, self.hashing, clock, self.config.accounts
        )
        self.portal = make_portal(self.checker)
        self.add(Job(clock, "Tidying the lock-outs", HOUR, self.checker.tidy))

    async def reload(self) -> None:
        """What SIGHUP asks for."""
        if self.log_files is not None:
            self.log_files.close()
        if self.running:
            await self.keyring.reload(self.signing)

    def stopService(self) -> Deferred[None]:
        """Transfers under way get their time first, on all ports at once."""
        patience = self.config.host.stop_timeout
        drained = DeferredList([port.drain(patience) for port in self.listeners.values()])
        return drained.addCallback(lambda _: Stack.stopService(self))

    def threads(self, name: str, size: int) -> Threads:
        return self.add(Threads(self.reactor, name, size))

    def chore(
        self, title: str, interval: float, work: Callable[[], Awaitable[float | None]]
    ) -> Job:
        """A job that only one of all the processes on this store does."""
        once = functools.partial(self.store.leases.once, title, work)
        return self.add(Job(self.clock, title, interval, once))

    def timing(self, patience: float) -> Timing:
        return Timing(self.reactor, self.clock, patience)

    def verifier(self, section: str, name: str) -> ICertificateVerifier:
        if name not in self.verifiers:
            raise SettingError(f"{section}.verifier", f"there is no section [verifiers.{name}]")
        return self.verifiers[name]

    def link_verifier(self, section: str, name: str) -> ICertificateVerifier:
        """For a link on which we show a certificate too."""
        if not self.config.tls.client:
            raise SettingError("tls.client", f"is missing, and [{section}] needs a certificate")
        return self.verifier(section, name)

    def directory(self, section: DirectorySettings) -> Directory:
        """The host's one client of the directory, made at the first call."""
        if self._directory is None:
            client = Directory(
                section,
                dialer=self.dialer,
                resolver=self.resolver,
                verifier=self.link_verifier("directory", section.verifier),
                reactor=self.reactor,
                clock=self.clock,
                test_domains=self.config.ti.test_domains,
            )
            self._directory = self.add(client)
        return self._directory

    def listen(
        self,
        name: str,
        section: ListenerSettings,
        parties: Sequence[Party],
        protocols: Protocols,
        tls: ServerTLS | ClientCertificate = ClientCertificate.REQUIRED,
    ) -> None:
        """Unless `tls` brings its own, the port shows the host's TI certificates."""
        if not isinstance(tls, ServerTLS):
            if not self._server_identities:
                raise SettingError("tls.server", f"is missing, and [{name}] needs a certificate")
            tls = ServerTLS(self._server_identities, self.clock, tls)
            self.keyring.on_renewal("tls.server", tls.use)
        handshake = Handshake(
            tls,
            functools.partial(identify, self.verifier(name, section.verifier), parties=parties),
            section.handshake_timeout,
            self.reactor,
            self.clock,
            admit_anyone=tls.client_certificate is not ClientCertificate.REQUIRED,
        )
        listener = Listener(self.reactor, name, section, handshake, protocols, self.ports)
        self.listeners[name] = self.add(listener)

    def _add_log(self) -> LogOutput | None:
        section, threads = self.config.log, self.threads("logs", 1)
        switch = DebugSwitch(section.folder or self.config.store.folder)
        self.debug_log = self.add(DebugLog(switch, section, threads, self.clock))
        files = make_observer(section, self.clock)
        if isinstance(files, LogFiles):
            delete_old = functools.partial(threads.run, files.delete_old)
            self.add(Job(self.clock, "Deleting logs", HOUR, delete_old))
        return files

    def _add_verifier(self, name: str) -> ICertificateVerifier:
        options = dict(self.config.verifiers[name])
        plugins = find_plugins()
        with below(f"verifiers.{name}"):
            if not name.replace("-", "_").isidentifier():
                raise SettingError("", "a name is made of letters, digits, '-' and '_'")
            kind = str(options.pop("plugin", name))
            if kind not in plugins:
                raise SettingError("plugin", settings.unknown(f"plugin {kind!r}", kind, plugins))
            state = self.config.store.folder / "verifiers" / name
            context = VerifierContext(self.reactor, self.clock, self.signing, state, self.dialer)
            plugin = plugins[kind]
            verifier = plugin.create(settings.read(plugin.settings, options, self._folder), context)
        return self.add(verifier) if IService.providedBy(verifier) else verifier
