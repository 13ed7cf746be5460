"""What a trust list says, as far as we act on it (gemSpec_TSL)."""

import enum
from collections.abc import Mapping, Sequence
from datetime import datetime

import attrs
from cryptography import x509


class ServiceStatus(enum.StrEnum):
    """Tab_PKI_271. A CA whose certificates must all fall is taken off the list instead."""

    IN_ACCORD = "http://uri.etsi.org/TrstSvc/Svcstatus/inaccord"
    REVOKED = "http://uri.etsi.org/TrstSvc/Svcstatus/revoked"
    EXPIRED = "http://uri.etsi.org/TrstSvc/Svcstatus/expired"


@attrs.frozen
class Authority:
    """An issuing CA."""

    certificate: x509.Certificate
    status: ServiceStatus
    status_since: datetime
    types: frozenset[str]
    """The OIDs of the certificate types that it may issue."""
    ocsp_url: str | None


@attrs.frozen
class AnchorChange:
    """The next TSL signer CA, and from when it replaces the present one."""

    certificate: x509.Certificate
    active_from: datetime
    ocsp_url: str | None


@attrs.frozen(eq=False)
class TrustList:
    """One edition of the list. It hashes and compares by identity, so it is a cheap cache key."""

    id: str
    sequence: int
    next_update: datetime
    download_urls: tuple[str, ...] = ()
    """The primary address first, then the backup."""
    authorities: tuple[Authority, ...] = attrs.field(default=(), repr=False)
    responders: tuple[x509.Certificate, ...] = attrs.field(default=(), repr=False)
    """The certificates that may sign OCSP responses."""
    announcements: tuple[AnchorChange | None, ...] = attrs.field(default=(), repr=False)
    """Not yet judged, and None where unreadable. See `rules.announced_anchor`."""
    skipped: tuple[str, ...] = attrs.field(default=(), repr=False)
    """For the log: which entries could not be used, and why."""
    _by_name: Mapping[x509.Name, Sequence[Authority]] = attrs.field(init=False, repr=False)

    @_by_name.default
    def _index(self) -> Mapping[x509.Name, Sequence[Authority]]:
        index: dict[x509.Name, list[Authority]] = {}
        for authority in self.authorities:
            index.setdefault(authority.certificate.subject, []).append(authority)
        return index

    def authorities_named(self, name: x509.Name) -> Sequence[Authority]:
        return self._by_name.get(name, ())
