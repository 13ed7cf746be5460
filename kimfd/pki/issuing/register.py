"""What a CA has issued and revoked, as files that an OCSP responder can read. All of it blocks."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from kimfd.files import replace


class RegisterFolder:
    """A certificate is `issued/<serial>.pem`, with the serial in hex.

    A revocation is the empty file `revoked/<serial>`, and dates from when that file was made.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder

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

    def issued_files(self) -> Iterator[Path]:
        return self._folder.glob("issued/*.pem")

    def revoked_at(self, serial: int) -> datetime | None:
        try:
            return datetime.fromtimestamp(self._mark(serial).stat().st_mtime, UTC)
        except FileNotFoundError:
            return None

    def _mark(self, serial: int) -> Path:
        return self._folder / "revoked" / f"{serial:x}"
