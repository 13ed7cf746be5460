"""A CA of the sandbox and the identities that it has issued, kept in one folder."""

import threading
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509

from kimfd.pki.certificates import read_certificates
from kimfd.pki.checks import find_issuers
from kimfd.pki.errors import Refused
from kimfd.pki.identity import Identity, IdentityFiles, PublicKey
from kimfd.pki.issuer import (
    CertificateAuthority,
    KeyType,
    Validity,
    distinguished_name,
    generate_key,
)
from kimfd.pki.profiles import Profile
from kimfd.sandbox.trust.register import Register
from kimfd.sandbox.trust.responder import certify_responder

ORGANIZATION = "kimfd sandbox TEST-ONLY - NOT-VALID"

_DAY = timedelta(days=1)
_YEAR = timedelta(days=365.25)


class SandboxPKI:
    """Makes each key on first use. Threads may ask for different names at the same time.

    A certificate is written after its key, so one that exists marks a finished identity.
    """

    def __init__(
        self, folder: Path, name: str = "SANDBOX-CA", key_type: KeyType = KeyType.P256
    ) -> None:
        """The TI's CAs use brainpool, but stock Java cannot verify what such a CA has signed."""
        self._folder = folder.absolute()
        self._name = name
        self._key_type = key_type
        self.register = Register(self._folder)
        self.ca_files = IdentityFiles(self._folder / "ca.pem", self._folder / "ca.key")
        self._ca: CertificateAuthority | None = None
        self._ca_lock = threading.Lock()

    @property
    def ca_bundle(self) -> Path:
        """The PEM file that verifies every certificate of this CA."""
        self._authority()
        return self.ca_files.cert

    @property
    def certificate(self) -> x509.Certificate:
        return self._authority().certificate

    def identity(
        self,
        name: str,
        profile: Profile,
        key_type: KeyType,
        *,
        common_name: str,
        role: str | None = None,
        telematik_id: str | None = None,
        hosts: Sequence[str] = (),
        units: Sequence[str] = (),
        validity: Validity | None = None,
    ) -> IdentityFiles:
        """The files kept under `name`. The other arguments count only when they are first made."""

        def certify(key: PublicKey) -> x509.Certificate:
            return self._authority().issue(
                key,
                profile,
                subject=distinguished_name(common_name, ORGANIZATION, units),
                validity=validity or _usual_validity(),
                role=role,
                telematik_id=telematik_id,
                hosts=hosts,
            )

        return self._keep(name, key_type, certify)

    def ocsp_signer(self) -> IdentityFiles:
        """Who answers for the certificates of this CA."""

        def certify(key: PublicKey) -> x509.Certificate:
            subject = distinguished_name(f"KIMFD.{self._name} OCSP-Signer TEST-ONLY", ORGANIZATION)
            return certify_responder(self._authority(), key, subject, _usual_validity())

        return self._keep("ocsp-signer", self._key_type, certify)

    def _keep(
        self, name: str, key_type: KeyType, certify: Callable[[PublicKey], x509.Certificate]
    ) -> IdentityFiles:
        files = IdentityFiles(self._folder / f"{name}.cert.pem", self._folder / f"{name}.key.pem")
        if not self._has_issued(files):
            key = generate_key(key_type)
            certificate = certify(key.public_key())
            self.register.add(certificate)
            _replace(files, Identity(certificate, key))
        return files

    def _has_issued(self, files: IdentityFiles) -> bool:
        """Whether both files are there, and do not stem from an earlier CA."""
        authority = self._authority()
        try:
            find_issuers(read_certificates(files.cert)[0], [authority.certificate])
        except Refused:
            return False
        return files.key.exists()

    def _authority(self) -> CertificateAuthority:
        with self._ca_lock:
            if self._ca is None:
                self._ca = self._open_authority()
            return self._ca

    def _open_authority(self) -> CertificateAuthority:
        if self.ca_files.cert.exists() and self.ca_files.key.exists():
            return CertificateAuthority(Identity.load(self.ca_files))
        now = datetime.now(UTC)
        # The early start leaves room for certificates that are meant to have expired.
        authority = CertificateAuthority.create(
            distinguished_name(f"KIMFD.{self._name} TEST-ONLY", ORGANIZATION),
            self._key_type,
            (now - 10 * _YEAR, now + 20 * _YEAR),
        )
        _replace(self.ca_files, authority.identity)
        return authority


def _usual_validity() -> Validity:
    now = datetime.now(UTC)
    return now - _DAY, now + 5 * _YEAR


def _replace(files: IdentityFiles, identity: Identity) -> None:
    """Save so that no interruption leaves an old certificate beside the new key."""
    files.cert.unlink(missing_ok=True)
    identity.save(files)
