"""The configuration file: one TOML file for a host. etc/kimfd.toml shows every key."""

import re
import sys
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs

from kimfd import settings, text
from kimfd.accountmanager.settings import AccountManagerSettings
from kimfd.accounts.address import TEST_SUFFIX, AddressError, Domains, parse_domain
from kimfd.accounts.limits import Limits
from kimfd.accounts.settings import AccountSettings
from kimfd.epa.gateway.settings import GatewaySettings
from kimfd.epa.notifications.settings import NotificationSettings
from kimfd.epa.settings import AuthnSettings, AuthzSettings, EPASettings
from kimfd.kas.settings import KASSettings
from kimfd.mail.delivery import Rules
from kimfd.mail.settings import (
    REQUIRED_MAX_SIZE,
    MailSettings,
    POP3Settings,
    RelaySettings,
    SMTPSettings,
)
from kimfd.ops.admin import AdminSettings
from kimfd.ops.logs import LogSettings
from kimfd.pki.identity import IdentityFiles
from kimfd.pki.issuing.settings import IssuerSettings
from kimfd.settings import Duration, SettingError, Workers, duration
from kimfd.store.service import StoreSettings
from kimfd.ti.directory.settings import DirectorySettings
from kimfd.ti.settings import DNSSettings, TISettings
from kimfd.web.settings import WebSettings

_MAX_FILE_SIZE = 2**20
# A dotted key of more than 32 parts. tomllib takes time and memory by the square of their number.
_DEEP_KEY = re.compile(
    r"""(?:^|[\[{,])(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){32}""",
    re.MULTILINE,
)


class ConfigError(Exception):
    """Names the file, the key and the cause."""


@attrs.frozen(kw_only=True)
class HostSettings:
    name: str
    domains: tuple[str, ...] = ()
    workers: Workers = Workers(1)
    pin_workers: bool = False
    stop_timeout: Duration = duration("30s")

    def __attrs_post_init__(self) -> None:
        if self.pin_workers and sys.platform != "linux":
            raise SettingError("pin_workers", "needs Linux")
        if not re.fullmatch(r"(?=.{,253}$)[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*", self.name):
            raise SettingError("name", f"{self.name!r} is no host name")
        for domain in self.domains:
            try:
                parse_domain(domain)
            except AddressError as error:
                raise SettingError("domains", f"{domain!r}: {error}") from None
            if "_" in domain:  # tolerated only in the domains of others
                raise SettingError("domains", f"{domain!r}: A_21456 allows no '_'")

    @property
    def postmaster(self) -> str:
        return f"postmaster@{(*self.domains, self.name)[0].lower()}"


@attrs.frozen(kw_only=True)
class TLSSettings:
    server: tuple[IdentityFiles, ...] = ()
    client: tuple[IdentityFiles, ...] = ()


@attrs.frozen(kw_only=True)
class Config:
    """The sections. One that may be None starts its service by being there."""

    host: HostSettings
    store: StoreSettings = StoreSettings()
    tls: TLSSettings = TLSSettings()
    verifiers: Mapping[str, Mapping[str, Any]] = attrs.Factory(dict)
    ti: TISettings = TISettings()
    dns: DNSSettings = DNSSettings()
    accounts: AccountSettings = AccountSettings()
    mail: MailSettings = MailSettings()
    smtp: SMTPSettings | None = None
    pop3: POP3Settings | None = None
    relay: RelaySettings | None = None
    kas: KASSettings | None = None
    account_manager: AccountManagerSettings | None = None
    directory: DirectorySettings | None = None
    issuer: IssuerSettings | None = None
    epa: EPASettings | None = None
    authn: AuthnSettings | None = None
    authz: AuthzSettings | None = None
    notifications: NotificationSettings | None = None
    behind_gateway: WebSettings | None = None
    gateway: GatewaySettings | None = None
    admin: AdminSettings | None = None
    log: LogSettings = LogSettings()

    def __attrs_post_init__(self) -> None:
        for name in ("smtp", "pop3", "relay", "kas", "account_manager"):
            if getattr(self, name) and not self.host.domains:
                raise SettingError("host.domains", f"is missing, and [{name}] needs it")
        for name in ("authn", "authz", "behind_gateway", "gateway"):
            if getattr(self, name) and not self.epa:
                raise SettingError("epa", f"is missing, and [{name}] needs it")
        if not self.ti.test_domains and any(d.endswith(TEST_SUFFIX) for d in self.domains.own):
            raise SettingError("host.domains", f"{TEST_SUFFIX} needs ti.test_domains = true")

    @property
    def domains(self) -> Domains:
        return Domains(frozenset(map(str.lower, self.host.domains)), self.ti.test_domains)

    @property
    def limits(self) -> Limits:
        """Those of an account that has none of its own."""
        accounts = self.accounts
        return Limits(accounts.data_time_to_live // 86400, self.mail.max_size, accounts.quota)

    @property
    def delivery_rules(self) -> Rules:
        return Rules(self.host.name, self.host.postmaster, self.domains, self.mail)

    def warnings(self) -> Iterator[str]:
        """What works, but not as the TI demands."""
        if self.mail.max_size < REQUIRED_MAX_SIZE:
            yield "mail.max_size: below the 700MB that KIM demands"
        if self.store.postgres is not None and self.store.redis is None:
            yield "store.redis: without it, no other host may use this database"
        if self.smtp and not self.relay:
            yield "relay: without this section, mail for other providers is refused"
        if self.relay and not self.ti.name_servers:
            yield "ti.name_servers: without them, only the hosts in relay.routes can be reached"


def load(file: Path) -> Config:
    with errors_of(file):
        return settings.read(Config, _parse(file), file.absolute().parent)


@contextmanager
def errors_of(file: Path) -> Iterator[None]:
    try:
        yield
    except SettingError as error:
        raise ConfigError(f"{file}: {error}") from None


def _parse(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            data = stream.read(_MAX_FILE_SIZE + 1)
    except OSError as error:
        raise SettingError("", f"cannot be read: {error.strerror}") from None
    if len(data) > _MAX_FILE_SIZE:
        raise SettingError("", "is larger than 1MB")
    source = text.decode(data)
    if _DEEP_KEY.search(source):
        raise SettingError("", "is nested too deeply")
    try:
        return tomllib.loads(source)
    except RecursionError:
        raise SettingError("", "is nested too deeply") from None
    except ValueError as error:
        at = re.search(r"at line (\d+)", str(error))
        line = source.split("\n")[int(at[1]) - 1 if at else -1].strip(" \t")[:100]
        shown = f": {line!a}" if at else ""
        raise SettingError("", f"is not valid TOML: {error}{shown}{_likely_cause(line)}") from None


def _likely_cause(line: str) -> str:
    """What an editor or a copy from a web page has done to a line, and the eye does not see."""
    if text.UNREADABLE in line:
        return "; save the file as UTF-8"
    if re.search(r"[^\S \t]|[\u200b\ufeff]", line):
        return "; it holds a no-break or invisible space, type it anew"
    if re.search(r"=\s*\[?[\u2018-\u201e]", line):
        return '; write plain quotes (")'
    return ""
