"""The files through which commands steer a sandbox's OCSP responder, whether or not it runs."""

from pathlib import Path

from cryptography import x509

from kimfd.files import replace
from kimfd.sandbox.trust.register import Register

PKI_FOLDER = "pki"
ANCHOR_FOLDER = "pki/tsl"
TRUST_FOLDER = "trust"


class Controls:
    def __init__(self, sandbox: Path) -> None:
        self._sandbox = sandbox
        self._down = sandbox / TRUST_FOLDER / "ocsp-down"

    def is_sandbox(self) -> bool:
        return all((self._sandbox / name).is_file() for name in ("seed", f"{PKI_FOLDER}/ca.pem"))

    def register_of(self, certificate: x509.Certificate) -> Register | None:
        """None if neither of the sandbox's CAs has issued it."""
        registers = (Register(self._sandbox / name) for name in (PKI_FOLDER, ANCHOR_FOLDER))
        return next((each for each in registers if each.has_issued(certificate)), None)

    def responder_is_up(self) -> bool:
        return not self._down.exists()

    def switch_responder(self, *, up: bool) -> None:
        if up:
            self._down.unlink(missing_ok=True)
        else:
            replace(self._down, b"")
