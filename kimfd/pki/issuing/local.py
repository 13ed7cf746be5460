"""An issuer whose CA key lies on this host."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

from cryptography import x509
from twisted.internet.interfaces import IReactorTime
from zope.interface import implementer

from kimfd.pki import checks
from kimfd.pki.errors import Refused, about
from kimfd.pki.identity import Identity, IdentityFiles, PrivateKey
from kimfd.pki.issuer import CertificateAuthority, Validity
from kimfd.pki.issuing.interface import IIssuer, IssuerError, subject_name
from kimfd.pki.issuing.register import RegisterFolder
from kimfd.pki.issuing.settings import LocalSettings
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CM_TLS_CS
from kimfd.services import Threads
from kimfd.settings import SettingError

# A client module uses its certificate at once, also with a peer whose clock is a little slow.
_HEAD_START = timedelta(minutes=5)


@implementer(IIssuer)
class LocalIssuer:
    def __init__(self, settings: LocalSettings, threads: Threads, clock: IReactorTime) -> None:
        """Raises `SettingError`."""
        identity = Identity.load(IdentityFiles(settings.cert, settings.key))
        try:
            checks.check_authority(identity.certificate)
        except Refused as refusal:
            raise SettingError("cert", f"{settings.cert}: {refusal.reason}") from None
        self._authority = CertificateAuthority(identity)
        self._register = RegisterFolder(settings.register) if settings.register else None
        self._settings = settings
        self._threads = threads
        self._clock = clock

    async def issue(self, key: PrivateKey, common_name: str) -> Sequence[x509.Certificate]:
        subject = subject_name(common_name, self._settings.organization)
        with _as_issuer_error():
            certificate = await self._threads.run(self._certify, key, subject, self._validity())
        return [certificate, self._authority.certificate, *self._authority.identity.chain]

    async def revoke(self, certificate: x509.Certificate) -> None:
        if self._register is None:
            raise IssuerError("without issuer.local.register, nobody would learn of a revocation")
        with _as_issuer_error(), about("another CA has issued this certificate"):
            checks.check_signature(certificate, self._authority.certificate)
            await self._threads.run(self._register.revoke, certificate)

    def close(self) -> None:
        """Nothing here waits for another host."""

    def _validity(self) -> Validity:
        """No certificate outlasts its CA."""
        now = datetime.fromtimestamp(self._clock.seconds(), UTC)
        checks.check_time(self._authority.certificate, now, prefix="local CA ")
        left = (self._authority.certificate.not_valid_after_utc - now).total_seconds()
        return now - _HEAD_START, now + timedelta(seconds=min(self._settings.validity, left))

    def _certify(self, key: PrivateKey, subject: x509.Name, validity: Validity) -> x509.Certificate:
        certificate = self._authority.issue(
            key.public_key(),
            C_CM_TLS_CS,
            subject=subject,
            validity=validity,
            role=Role.CLIENT_MODULE,
        )
        if self._register is not None:
            self._register.add(certificate)
        return certificate


@contextmanager
def _as_issuer_error() -> Iterator[None]:
    try:
        yield
    except Refused as refusal:
        raise IssuerError(refusal.reason) from None
    except OSError as error:
        raise IssuerError(f"cannot write to the register: {error}") from None
