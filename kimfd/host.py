"""Wire a configuration into a tree of services. No other module knows how the parts connect."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from twisted.application.service import IService
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd import config, settings
from kimfd.accounts.login import PasswordChecker, make_portal
from kimfd.mail import pop3, retention, smtp
from kimfd.mail.dialogue import Surroundings
from kimfd.mail.intake import Intake
from kimfd.mail.office import PostOffice
from kimfd.mail.relay.courier import Courier
from kimfd.mail.relay.service import Relay
from kimfd.mail.retention import Retention
from kimfd.mail.settings import DialogueSettings, RelaySettings
from kimfd.net.dialer import Dialer
from kimfd.net.gate import Handshake
from kimfd.net.listener import Listener
from kimfd.ops.logs import LogFiles
from kimfd.pki.identity import Identity, IdentityFiles
from kimfd.pki.plugins import VerifierContext, find_plugins
from kimfd.pki.tls import ServerTLS, is_rsa
from kimfd.pki.verifier import PROVIDER_SERVER, ICertificateVerifier, Party, identify
from kimfd.services import Job, Stack, Threads
from kimfd.settings import SettingError, below
from kimfd.store.service import Store
from kimfd.ti.resolver import Resolver

log = Logger()

_HOUR = 3600


class Host(Stack):
    """Everything that one configuration file runs.

    Building it reads every file that the configuration names, and raises `ConfigError` if one is
    unusable. Nothing is changed until it starts. `clock` stands in for the reactor's time.
    """

    def __init__(self, file: Path, reactor: Any, clock: IReactorTime | None = None) -> None:
        Stack.__init__(self)
        self.config = config.load(file)
        self.listeners: dict[str, Listener] = {}
        self.log_files: LogFiles | None = None
        self._folder = file.absolute().parent
        self._reactor = reactor
        self._clock: IReactorTime = clock or reactor
        with config.errors_of(file):
            self._add_log()
            self._add_foundations()
            self._add_mail()
            if not self.listeners:
                raise SettingError("", "nothing to run: add an [smtp] or a [pop3] section")

    def startService(self) -> None:
        for warning in self.config.warnings():
            log.warn("Configuration: {text}", text=warning)
        Stack.startService(self)

    def _add_foundations(self) -> None:
        reactor, clock, tls = self._reactor, self._clock, self.config.tls
        self._server_identities = _load_identities("tls.server", tls.server)
        name_servers = self.config.ti.name_servers
        self._resolver = Resolver(name_servers, self.add(Threads(reactor, "dns", 16)))
        resolve = self._resolver.addresses if name_servers else None
        self.dialer = Dialer(reactor, clock, _load_identities("tls.client", tls.client), resolve)
        self.store = self.add(Store(reactor, clock, self.config.store))
        self._pki_threads = self.add(Threads(reactor, "pki", 2))
        self.verifiers = {name: self._add_verifier(name) for name in self.config.verifiers}
        hashing = self.add(Threads(reactor, "argon2", min(os.cpu_count() or 1, 3)))
        checker = PasswordChecker(self.store.database, hashing, clock, self.config.accounts)
        self._portal = make_portal(checker)
        self.add(Job(clock, "Tidying the lock-outs", _HOUR, checker.tidy))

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
            context = VerifierContext(
                self._reactor, self._clock, self._pki_threads, state, self.dialer
            )
            plugin = plugins[kind]
            verifier = plugin.create(settings.read(plugin.settings, options, self._folder), context)
        return self.add(verifier) if IService.providedBy(verifier) else verifier

    def _add_mail(self) -> None:
        self.office = PostOffice(self.store, self._clock, self.config.delivery_rules)
        sweep = Retention(self.store, self._clock, self.config.mail).sweep
        self.retention = self.add(Job(self._clock, "Retention", retention.INTERVAL, sweep))
        if self.config.relay:
            self._add_relay(self.config.relay)
        if self.config.smtp:
            sending = smtp.SMTPFactory(self._surroundings(self.config.smtp), Intake(self.office))
            self._listen("smtp", self.config.smtp, smtp.PARTIES, sending)
        if self.config.pop3:
            fetching = pop3.POP3Factory(self._surroundings(self.config.pop3), self.store)
            self._listen("pop3", self.config.pop3, pop3.PARTIES, fetching)

    def _add_relay(self, section: RelaySettings) -> None:
        if not self.config.tls.client:
            raise SettingError("tls.client", "is missing, and [relay] needs a certificate")
        verifier = self._verifier("relay", section.verifier)
        dial = functools.partial(self.dialer.verified, verifier=verifier, parties=[PROVIDER_SERVER])
        name, clock = self.config.host.name, self._clock
        courier = Courier(self.store, self._resolver, dial, clock, name, section)
        self.relay = self.add(Relay(self.office, courier, self._reactor, clock, section))

    def _add_log(self) -> None:
        section = self.config.log
        if section.folder is not None:
            files = self.log_files = LogFiles(section.folder, section.retention, self._clock)
            threads = self.add(Threads(self._reactor, "logs", 1))
            self.add(
                Job(self._clock, "Deleting logs", _HOUR, lambda: threads.run(files.delete_old))
            )

    def _surroundings(self, section: DialogueSettings) -> Surroundings:
        return Surroundings(section, self._portal, self._clock, self._reactor)

    def _listen(
        self,
        name: str,
        section: DialogueSettings,
        parties: Sequence[Party],
        factory: smtp.SMTPFactory | pop3.POP3Factory,
    ) -> None:
        if not self._server_identities:
            raise SettingError("tls.server", f"is missing, and [{name}] needs a certificate")
        handshake = Handshake(
            ServerTLS(self._server_identities, self._clock),
            functools.partial(identify, self._verifier(name, section.verifier), parties=parties),
            section.handshake_timeout,
            self._reactor,
            self._clock,
        )
        listener = Listener(
            self._reactor, name, section, handshake, factory.buildProtocol, factory.turn_away
        )
        self.listeners[name] = self.add(listener)

    def _verifier(self, section: str, name: str) -> ICertificateVerifier:
        if name not in self.verifiers:
            raise SettingError(f"{section}.verifier", f"there is no section [verifiers.{name}]")
        return self.verifiers[name]


def _load_identities(key: str, files: Sequence[IdentityFiles]) -> list[Identity]:
    identities = []
    for number, pair in enumerate(files, 1):
        with below(f"{key}[{number}]"):
            identities.append(Identity.load(pair))
    if len(set(map(is_rsa, identities))) < len(identities):
        raise SettingError(key, "TLS has room for one RSA and one ECC certificate")
    return identities
