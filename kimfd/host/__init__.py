"""Wire a configuration into a tree of services. No other package knows how the parts connect."""

import functools
from pathlib import Path
from typing import Any

from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd import config
from kimfd.epa.gateway.environment import Stamp
from kimfd.host.account_manager import add_account_manager
from kimfd.host.admin import add_admin
from kimfd.host.base import HOUR, Assignment, Foundations
from kimfd.host.epa import RecordSystem
from kimfd.host.gateway import AccessGateway
from kimfd.host.kas import add_kas
from kimfd.mail import pop3, retention, smtp
from kimfd.mail.dialogue import Surroundings
from kimfd.mail.intake import Intake
from kimfd.mail.office import PostOffice
from kimfd.mail.relay.courier import Courier
from kimfd.mail.relay.service import Relay
from kimfd.mail.retention import Retention
from kimfd.mail.settings import DialogueSettings, RelaySettings
from kimfd.pki.verifier import PROVIDER_SERVER
from kimfd.settings import SettingError

log = Logger()


class Host(Foundations):
    """Everything that one configuration file runs.

    Building it reads every file that the configuration names, and raises `ConfigError` if one is
    unusable. Nothing is changed until it starts. `clock` stands in for the reactor's time.
    """

    def __init__(
        self,
        file: Path,
        reactor: Any,
        clock: IReactorTime | None = None,
        given: Assignment | None = None,
    ) -> None:
        with config.errors_of(file):
            Foundations.__init__(self, file, reactor, clock or reactor, given)
            if self.config.epa:
                self.add(Stamp(self.store.database, self.config.epa.environment))
            self._add_mail()
            if section := self.config.account_manager:
                self.repairs = add_account_manager(self, section, self.office.post_notice)
            if self.config.kas:
                self.sweeps = add_kas(self, self.config.kas)
            if self.config.epa:
                self.epa = RecordSystem(self, self.config.epa)
            if self.config.gateway:
                self.access = AccessGateway(self, self.config.gateway, self.epa)
            if not self.listeners:
                raise SettingError("", "nothing to run: add a section such as [smtp] or [pop3]")
            if self.config.admin:
                self.admin = add_admin(self, self.config.admin, self.office)

    def startService(self) -> None:
        of_gateway = [f"gateway: {w}" for w in self.access.warnings] if self.config.gateway else []
        for warning in (*self.config.warnings(), *of_gateway):
            log.warn("Configuration: {text}", text=warning)
        Foundations.startService(self)

    def _add_mail(self) -> None:
        self.office = PostOffice(self.store, self.clock, self.config.delivery_rules)
        self.add(self.office.scribe)
        # Any other host would delete by default periods that no one has chosen.
        if self.config.smtp or self.config.pop3 or self.config.relay or self.config.account_manager:
            self._add_retention()
        if self.config.relay:
            self._add_relay(self.config.relay)
        if self.config.smtp:
            sending = smtp.SMTPFactory(self._surroundings(self.config.smtp), Intake(self.office))
            self.listen("smtp", self.config.smtp, smtp.PARTIES, sending)
        if self.config.pop3:
            fetching = pop3.POP3Factory(self._surroundings(self.config.pop3), self.office)
            self.listen("pop3", self.config.pop3, pop3.PARTIES, fetching)

    def _add_retention(self) -> None:
        forget = functools.partial(self.office.scribe.forget, self.config.log.retention)
        self.forgetting = self.chore("Forgetting the trace", HOUR, forget)
        sweep = Retention(self.store, self.clock, self.config.mail, self.office.meter).sweep
        self.retention = self.chore("Retention", retention.INTERVAL, sweep)

    def _add_relay(self, section: RelaySettings) -> None:
        verifier = self.link_verifier("relay", section.verifier)
        dial = functools.partial(self.dialer.verified, verifier=verifier, parties=[PROVIDER_SERVER])
        name, clock = self.config.host.name, self.clock
        courier = Courier(self.store, self.resolver, dial, self.reactor, clock, name, section)
        self.relay = self.add(Relay(self.office, courier, self.reactor, clock, section))

    def _surroundings(self, section: DialogueSettings) -> Surroundings:
        return Surroundings(section, self.portal, self.timing(section.idle_timeout))
