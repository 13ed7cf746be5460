"""TUC_PKI_018 (gemSpec_PKI 8.3): judge a certificate against a trust list, all but OCSP."""

from collections.abc import Sequence
from datetime import datetime

import attrs
from cryptography import x509

from kimfd.pki import checks
from kimfd.pki.certificates import Holder
from kimfd.pki.errors import Code, Refused, utc
from kimfd.pki.profiles import Profile
from kimfd.pki.tsl.model import Authority, ServiceStatus, TrustList


@attrs.frozen
class Checked:
    """A certificate that is good unless its issuer's responder says otherwise."""

    holder: Holder
    issuer: Authority


def check_certificate(
    certificate: x509.Certificate, trust_list: TrustList, profiles: Sequence[Profile], now: datetime
) -> Checked:
    """No path is built: a CA is trusted because the list has it. The list's age is not judged.

    Only `checks.check_time` depends on `now`, so a caller may keep the result and repeat just that.
    """
    checks.check_time(certificate, now)
    profile = checks.choose_profile(certificate, profiles)
    checks.check_usages(certificate, profile)
    entries = _entries_of_issuer(certificate, trust_list)
    # A renewed CA may be listed twice. One entry's leave is enough, and so is one's revocation.
    issuer = max(entries, key=lambda entry: (profile.oid in entry.types, bool(entry.ocsp_url)))
    checks.check_signature(certificate, issuer.certificate)
    for entry in entries:
        _check_status(certificate, entry)
    checks.check_type(certificate, profiles)
    _check_may_issue(issuer, profile)
    checks.check_critical_extensions(certificate)
    return Checked(Holder.of(certificate, profile), issuer)


def ocsp_url(issuer: Authority) -> str:
    """The address is the list's, never the one in the certificate."""
    if issuer.ocsp_url is None:
        reason = f"the list gives no OCSP address for {_name(issuer)}"
        raise Refused(Code.SERVICESUPPLYPOINT_MISSING, reason)
    return issuer.ocsp_url


def _entries_of_issuer(certificate: x509.Certificate, trust_list: TrustList) -> list[Authority]:
    named = trust_list.authorities_named(checks.issuer_name(certificate))
    issuers = checks.find_issuers(certificate, (entry.certificate for entry in named))
    return [entry for entry in named if entry.certificate in issuers]


def _check_status(certificate: x509.Certificate, issuer: Authority) -> None:
    """Tab_PKI_271: what a CA issued before it was revoked stays usable."""
    since = issuer.status_since
    if issuer.status is ServiceStatus.REVOKED and certificate.not_valid_before_utc > since:
        reason = f"issued after {_name(issuer)} was revoked on {utc(since)}"
        raise Refused(Code.CA_CERTIFICATE_REVOKED_IN_TSL, reason)


def _check_may_issue(issuer: Authority, profile: Profile) -> None:
    if profile.oid not in issuer.types:
        reason = f"the list does not allow {_name(issuer)} to issue {profile.name}"
        raise Refused(Code.CERT_TYPE_CA_NOT_AUTHORIZED, reason)


def _name(issuer: Authority) -> str:
    return f"the CA {issuer.certificate.subject.rfc4514_string()}"
