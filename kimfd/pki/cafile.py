"""The `ca-file` verifier: TUC_PKI_018 against a fixed set of CAs, with no revocation check."""

import functools
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet.interfaces import IReactorTime
from zope.interface import implementer

from kimfd.pki import checks
from kimfd.pki.certificates import Holder, read_certificates
from kimfd.pki.errors import Refused
from kimfd.pki.profiles import Profile
from kimfd.pki.verifier import ICertificateVerifier
from kimfd.settings import SettingError

REMEMBERED_SIGNATURES = 8192


@implementer(ICertificateVerifier)
class CaFileVerifier:
    """Trusts what one of its CAs has issued directly. As in the TI, no path is built."""

    def __init__(self, authorities: Iterable[x509.Certificate], clock: IReactorTime) -> None:
        self._clock = clock
        self._authorities: dict[x509.Name, list[x509.Certificate]] = {}
        for authority in authorities:
            self._authorities.setdefault(authority.subject, []).append(authority)
        # A brainpool signature takes the reactor a millisecond. Failures are not remembered, so a
        # stranger cannot crowd out the good ones.
        self._check_signature = functools.lru_cache(REMEMBERED_SIGNATURES)(_check_signature)

    @classmethod
    def load(cls, file: Path, clock: IReactorTime) -> "CaFileVerifier":
        """Raises `SettingError` unless the file holds CA certificates and no others."""
        try:
            authorities = read_certificates(file)
        except Refused as refusal:
            raise SettingError("file", refusal.reason) from None
        for number, authority in enumerate(authorities, 1):
            try:
                checks.check_authority(authority)
            except Refused as refusal:
                cause = f"{file}, certificate {number}: {refusal.reason}"
                raise SettingError("file", cause) from None
        return cls(authorities, clock)

    async def verify(self, certificate: x509.Certificate, profiles: Sequence[Profile]) -> Holder:
        now = datetime.fromtimestamp(self._clock.seconds(), UTC)
        checks.check_time(certificate, now)
        profile = checks.choose_profile(certificate, profiles)
        checks.check_usages(certificate, profile)
        issuer = self._issuer_of(certificate, now)
        self._check_signature(certificate.public_bytes(Encoding.DER), issuer)
        checks.check_time(issuer, now, prefix="issuing CA ")
        checks.check_type(certificate, profiles)
        checks.check_critical_extensions(certificate)
        return Holder.of(certificate, profile)

    def _issuer_of(self, certificate: x509.Certificate, now: datetime) -> x509.Certificate:
        """Of a CA that has been renewed, the certificate that is valid now."""
        named = self._authorities.get(checks.issuer_name(certificate), [])
        return max(
            checks.find_issuers(certificate, named),
            key=lambda issuer: issuer.not_valid_before_utc <= now <= issuer.not_valid_after_utc,
        )


def _check_signature(der: bytes, issuer: x509.Certificate) -> None:
    checks.check_signature(x509.load_der_x509_certificate(der), issuer)
