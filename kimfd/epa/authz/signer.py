"""A_16260 to A_16262: the component works only while its own certificate is good."""

from cryptography import x509
from twisted.internet.defer import DeferredLock
from twisted.logger import Logger

from kimfd.epa.authz.errors import INTERNAL_ERROR, Refusal
from kimfd.epa.system import System
from kimfd.pki.errors import Refused
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_FD_SIG
from kimfd.pki.verifier import Party, identify

log = Logger()

INTERVAL = 86400
LONGEST_RETRY = 60

_OURSELVES = Party("authorization component", C_FD_SIG, frozenset({Role.EPA_AUTHZ}))


class SignerWatch:
    def __init__(self, system: System, certificate: x509.Certificate) -> None:
        self._system = system
        self._certificate = certificate
        self._checking = DeferredLock()
        self._good = False
        self._retry = 1

    async def check(self) -> int:
        """The seconds until the next check is due."""
        async with self._checking:
            try:
                await identify(self._system.verifier, self._certificate, [_OURSELVES])
            except Refused as refusal:
                log.error("The certificate of authz.signer is refused: {cause}", cause=str(refusal))
                pause = self._retry
                self._good, self._retry = False, min(2 * pause, LONGEST_RETRY)
                return pause
            self._good, self._retry = True, 1
        last_second = int(self._certificate.not_valid_after_utc.timestamp())
        return max(1, min(INTERVAL, last_second + 1 - self._system.now()))

    async def require(self) -> None:
        """Raises `Refusal`. A call that comes during the first check waits for its result."""
        if not self._good:
            await self._checking.run(lambda: None)
        if not self._good:
            raise Refusal(INTERNAL_ERROR, "the signing certificate has not passed its check")
