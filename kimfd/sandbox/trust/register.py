"""What a CA has issued and revoked. It is all in files, so other processes can change it."""

import threading
from contextlib import suppress
from pathlib import Path

from cryptography import x509

from kimfd.pki.certificates import read_certificates
from kimfd.pki.checks import check_signature, find_issuers
from kimfd.pki.errors import Refused
from kimfd.pki.issuing.register import RegisterFolder
from kimfd.sandbox.trust.responder import Record


class Register(RegisterFolder):
    """Knows the identities in a CA's folder, and every PEM file in its `issued` folder."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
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

    def look_up(self, serial: int) -> Record | None:
        with self._lock:
            if serial not in self._known:
                self._read_new_files()
        if serial not in self._known:
            return None
        return Record(self._known[serial], self.revoked_at(serial))

    def _read_new_files(self) -> None:
        for file in [*self._folder.glob("*.cert.pem"), *self.issued_files()]:
            # A file that is still being written gets another try once it has changed.
            with suppress(OSError, Refused):
                status = file.stat()
                version = (file, status.st_mtime_ns, status.st_size)
                if version not in self._read:
                    self._read.add(version)
                    own = filter(self.has_issued, read_certificates(file))
                    self._known.update({each.serial_number: each for each in own})
