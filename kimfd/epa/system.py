"""What the components of a record system have in common."""

import attrs
from twisted.internet.interfaces import IReactorTime

from kimfd.epa.settings import EPASettings
from kimfd.pki.verifier import ICertificateVerifier
from kimfd.services import Threads
from kimfd.store.database import Database


@attrs.frozen
class System:
    settings: EPASettings
    database: Database
    clock: IReactorTime
    threads: Threads
    """For XML and signatures."""
    verifier: ICertificateVerifier

    def now(self) -> int:
        return int(self.clock.seconds())
