"""Wire the Account Manager."""

from twisted.internet.interfaces import IStreamClientEndpoint

from kimfd.accountmanager import certificates, listing, notices
from kimfd.accountmanager.certificates import CertificateDesk
from kimfd.accountmanager.information import Information
from kimfd.accountmanager.listing import Listing
from kimfd.accountmanager.management import Management
from kimfd.accountmanager.operations import Operations
from kimfd.accountmanager.registration import Registration
from kimfd.accountmanager.settings import AccountManagerSettings
from kimfd.accountmanager.versions import VERSIONS
from kimfd.accounts import vouchers
from kimfd.fetch import Fetcher
from kimfd.host.base import HOUR, Foundations
from kimfd.pki.issuing import make_issuer
from kimfd.pki.tls import ClientCertificate
from kimfd.pki.verifier import CLIENT_MODULE
from kimfd.services import Job, OnStop
from kimfd.settings import SettingError, below
from kimfd.web.rest import Router
from kimfd.web.server import Site

_MAX_DISCARDED = 16 * 2**20


def add_account_manager(
    host: Foundations, section: AccountManagerSettings, post: notices.Post
) -> Job:
    """Returns the job that mends the directory."""
    config, database, clock = host.config, host.store.database, host.clock
    if config.directory is None:
        raise SettingError("directory", "is missing, and [account_manager] needs it")
    if not config.directory.fad:
        raise SettingError("directory.fad", "is missing, and [account_manager] needs it")
    entries = Listing(database, host.store.shared, host.directory(config.directory), clock)
    repairs = host.chore("Mending the directory", listing.REPAIR_INTERVAL, entries.repair_all)
    host.chore("Forgetting old vouchers and certificates", HOUR, lambda: _tidy(host))
    operations = Operations(
        database, entries, host.checker, host.hashing, clock, config.accounts, post
    )
    shared = (
        operations,
        Registration(operations, config.domains),
        _desk(host),
        host.verifier("account_manager", section.verifier),
        config.limits,
        config.mail.deregistered_retention,
    )
    apis = [Management(version, *shared).api() for version in VERSIONS]
    apis += Information(database, host.portal, config.limits, config.accounts).apis()
    site = Site(Router(apis), host.timing(section.idle_timeout), _MAX_DISCARDED)
    # A_20064: a new user has no client certificate yet, and an old one's may have expired.
    host.listen("account_manager", section, [CLIENT_MODULE], site, ClientCertificate.OPTIONAL)
    host.add(OnStop(entries.close))
    return repairs


def _desk(host: Foundations) -> CertificateDesk:
    section = host.config.issuer
    if section is None:
        raise SettingError("issuer", "is missing, and [account_manager] needs it")

    def dial(tls: bool, name: str, port: int) -> IStreamClientEndpoint:
        return host.dialer.plain(name, port)  # CMP protects its own messages

    # Threads of its own, so that making keys never delays a handshake's OCSP check.
    threads, fetcher = host.threads("keys", 2), Fetcher(host.reactor, host.clock, dial)
    with below("issuer"):
        issuer = make_issuer(section, fetcher=fetcher, threads=threads, clock=host.clock)
    host.add(OnStop(issuer.close))
    return CertificateDesk(issuer, section.key_kind, host.store.database, threads, host.clock)


async def _tidy(host: Foundations) -> None:
    now = int(host.clock.seconds())
    await host.store.database.write(lambda tx: vouchers.forget_old(tx, now))
    await host.store.database.write(lambda tx: certificates.forget_expired(tx, now))
