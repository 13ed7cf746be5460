"""The sandbox's trust list as a file, and the keys behind it."""

from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path

from kimfd.files import replace
from kimfd.pki.identity import Identity
from kimfd.pki.issuer import KeyType
from kimfd.pki.profiles import C_TSL_SIG
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.trust.tsl import build_list

FIRST_SEQUENCE = 10000  # gemSpec_PKI 8.2.2.1, for a list with ECC and RSA
LIFETIME = timedelta(days=30)


class Publisher:
    """Issues lists that name the sandbox's CA. Everything here blocks."""

    def __init__(self, folder: Path, pki: SandboxPKI, anchor: SandboxPKI, base_url: str) -> None:
        self.file = folder / "TSL.xml"
        self.ocsp_signers = {
            ca.certificate: Identity.load(ca.ocsp_signer()) for ca in (pki, anchor)
        }
        self._counter = folder / "sequence"
        self._pki = pki
        self._anchor = anchor
        self._base_url = base_url
        self._signer = Identity.load(
            anchor.identity(
                "tsl-signer", C_TSL_SIG, KeyType.BRAINPOOL, common_name="TSL-Signer TEST-ONLY"
            )
        )

    def publish(self, now: datetime) -> None:
        signed = build_list(
            signer=self._signer,
            sequence=self._next_sequence(),
            issued=now,
            next_update=now + LIFETIME,
            base_url=self._base_url,
            authorities=[self._pki.certificate],
            anchor=self._anchor.certificate,
            responders=[signer.certificate for signer in self.ocsp_signers.values()],
        )
        replace(self.file, signed)

    def _next_sequence(self) -> int:
        """It is noted before it is used, so that no two lists share a number."""
        sequence = FIRST_SEQUENCE
        with suppress(FileNotFoundError, ValueError):
            sequence = int(self._counter.read_bytes()) + 1
        replace(self._counter, b"%d\n" % sequence)
        return sequence
