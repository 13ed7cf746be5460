"""What a CA has issued and revoked. It is all in files, so other processes can change it."""

import threading
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from kimfd.files import replace
from kimfd.pki.certificates import read_certificates
from kimfd.pki.checks import check_signature, find_issuers
from kimfd.pki.errors import Refused
from kimfd.sandbox.trust.responder import Record


class Register:
    """Knows the identities in a CA's folder, and every PEM file in its `issued` folder.

    A revocation is an empty file in `revoked`, and dates from when that file was made.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._known: dict[int, x509.Certificate] = {}
        self._read: set[tuple[Path, int, int]] = set()
        self._lock = threading.Lock()

    def has_issued(self, certificate: x509.Certificate) -> bool:
        """Whether the CA has signed this certificate, be it in the register or not."""
        try:
            authorities = read_certificates(self._folder / "ca.pem")
            check_signature(certificate, find_issuers(certificate, authorities)[0])
        except Refused:
            return False
        return True

    def add(self, certificate: x509.Certificate) -> None:
        file = self._folder / "issued" / f"{certificate.serial_number:x}.pem"
        replace(file, certificate.public_bytes(Encoding.PEM))

    def revoke(self, certificate: x509.Certificate) -> None:
        """A second revocation keeps the date of the first."""
        mark = self._mark(certificate.serial_number)
        if not mark.exists():
            self.add(certificate)
            replace(mark, b"")

    def reinstate(self, certificate: x509.Certificate) -> None:
        self._mark(certificate.serial_number).unlink(missing_ok=True)

    def look_up(self, serial: int) -> Record | None:
        with self._lock:
            if serial not in self._known:
                self._read_new_files()
        if serial not in self._known:
            return None
        try:
            revoked_at = datetime.fromtimestamp(self._mark(serial).stat().st_mtime, UTC)
        except FileNotFoundError:
            revoked_at = None
        return Record(self._known[serial], revoked_at)

    def _mark(self, serial: int) -> Path:
        return self._folder / "revoked" / f"{serial:x}"

    def _read_new_files(self) -> None:
        for file in [*self._folder.glob("*.cert.pem"), *self._folder.glob("issued/*.pem")]:
            # A file that is still being written gets another try once it has changed.
            with suppress(OSError, Refused):
                status = file.stat()
                version = (file, status.st_mtime_ns, status.st_size)
                if version not in self._read:
                    self._read.add(version)
                    own = filter(self.has_issued, read_certificates(file))
                    self._known.update({each.serial_number: each for each in own})
