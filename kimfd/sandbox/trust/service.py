"""The trust list's download point and the OCSP responder as one service."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from twisted.internet.interfaces import IReactorTime

from kimfd.pki.issuer import KeyType
from kimfd.sandbox.http import HTTPServer
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.ports import LOOPBACK
from kimfd.sandbox.trust.controls import ANCHOR_FOLDER, TRUST_FOLDER, Controls
from kimfd.sandbox.trust.publisher import Publisher
from kimfd.sandbox.trust.responder import Record, Responder
from kimfd.sandbox.trust.tsl import OCSP_PATH, PRIMARY_PATH
from kimfd.sandbox.trust.web import trust_resources
from kimfd.services import Job, Stack, Threads

_DAY = 86400


class TrustService(Stack):
    """Building it issues a list, since the port may be a new one, and blocks while it does."""

    def __init__(
        self, sandbox: Path, pki: SandboxPKI, port: int, reactor: Any, clock: IReactorTime
    ) -> None:
        Stack.__init__(self)
        self._clock = clock
        self._url = f"http://{LOOPBACK}:{port}"
        self._pki = pki
        self._anchor = SandboxPKI(sandbox / ANCHOR_FOLDER, "TSL-CA", KeyType.BRAINPOOL)
        self._publisher = Publisher(sandbox / TRUST_FOLDER, pki, self._anchor, self._url)
        self._publish()
        controls = Controls(sandbox)
        controls.switch_responder(up=True)

        self._threads = self.add(Threads(reactor, "trust", 2))
        root = trust_resources(
            self.list_file.read_bytes,
            Responder(self._publisher.ocsp_signers, self._look_up),
            controls.responder_is_up,
            self._threads,
            clock,
        )
        self.add(HTTPServer(reactor, "the trust service", port, root))
        self.renewal = self.add(Job(clock, "Issuing a trust list", _DAY, self._renew))

    @property
    def anchor_file(self) -> Path:
        return self._anchor.ca_bundle

    @property
    def list_file(self) -> Path:
        return self._publisher.file

    def describe(self) -> dict[str, str]:
        return {
            "anchor": str(self.anchor_file),
            "tsl": str(self.list_file),
            "tsl_url": self._url + PRIMARY_PATH,
            "ocsp_url": self._url + OCSP_PATH,
        }

    def _look_up(self, serial: int) -> Record | None:
        return self._pki.register.look_up(serial) or self._anchor.register.look_up(serial)

    async def _renew(self) -> float:
        if self._clock.seconds() >= self._due:
            await self._threads.run(self._publish)
        return self._due - self._clock.seconds()

    def _publish(self) -> None:
        now = self._clock.seconds()
        self._publisher.publish(datetime.fromtimestamp(now, UTC))
        self._due = now + _DAY
