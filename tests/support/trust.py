"""A download point and an OCSP responder on loopback, which do what the test tells them."""

import gzip
import hashlib
from datetime import UTC, datetime, timedelta

from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet import reactor
from twisted.internet.defer import maybeDeferred
from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET, Site

from kimfd.pki.certificates import read_certificates
from kimfd.pki.identity import Identity
from kimfd.pki.issuer import CertificateAuthority, KeyType, distinguished_name, generate_key
from kimfd.pki.profiles import C_TSL_SIG
from kimfd.sandbox.trust.responder import Record, Responder, certify_responder
from kimfd.sandbox.trust.tsl import build_list
from tests.support.hosts import eventually, pki, scratch

DAY = 86400


def certificate_of(files):
    return read_certificates(files.cert)[0]


class Anchor:
    """A TSL signer CA with its signer."""

    def __init__(self, name, validity):
        subject = distinguished_name(name, "TEST-ONLY")
        self.authority = CertificateAuthority.create(subject, KeyType.BRAINPOOL, validity)
        self.certificate = self.authority.certificate
        key = generate_key(KeyType.BRAINPOOL)
        subject = distinguished_name(f"{name} signer", "TEST-ONLY")
        issued = self.authority.issue(
            key.public_key(), C_TSL_SIG, subject=subject, validity=validity
        )
        self.signer = Identity(issued, key)


class TrustWorld(Resource):
    isLeaf = True

    def __init__(self, case):
        Resource.__init__(self)
        self.requests = []
        self.overrides = {}
        """By path: bytes to send, an HTTP status, or a function of the request."""
        self._clock = case.clock
        self._records = {}
        self._folder = scratch(case)
        validity = (self.now(-DAY), self.now(1000 * DAY))
        self.anchor, self.next_anchor = Anchor("first", validity), Anchor("second", validity)
        self.ca = read_certificates(pki().ca_bundle)[0]
        key = generate_key(KeyType.BRAINPOOL)
        name = distinguished_name("responder", "TEST-ONLY")
        self._ocsp = Identity(
            certify_responder(self.anchor.authority, key.public_key(), name, validity), key
        )
        issuers = (self.ca, self.anchor.certificate, self.next_anchor.certificate)
        self._responder = Responder(dict.fromkeys(issuers, self._ocsp), self._records.get)
        self.know(self.anchor.signer.certificate, self.next_anchor.signer.certificate)
        site = Site(self, timeout=None)
        site.log = lambda request: None
        self._port = reactor.listenTCP(0, site, interface="127.0.0.1")
        self.url = f"http://127.0.0.1:{self._port.getHost().port}"
        self.held = []
        case.addCleanup(self.stop)
        self.sequence = 10000
        self.publish()
        self.install()

    def now(self, offset=0):
        return datetime.fromtimestamp(self._clock.seconds() + offset, UTC)

    def know(self, *certificates, revoked=False):
        for certificate in certificates:
            revoked_at = self.now(-1) if revoked else None
            self._records[certificate.serial_number] = Record(certificate, revoked_at)

    def forget(self, certificate):
        del self._records[certificate.serial_number]

    def publish(self, anchor=None, **changes):
        """The next list."""
        self.sequence += 1
        anchor = anchor or self.anchor
        self.list = build_list(
            **{
                "signer": anchor.signer,
                "sequence": self.sequence,
                "issued": self.now(),
                "next_update": self.now() + timedelta(days=30),
                "base_url": self.url,
                "authorities": [self.ca],
                "anchor": anchor.certificate,
                "responders": [self._ocsp.certificate],
                **changes,
            }
        )

    def install(self, anchor=None):
        """Hand the current list and an anchor to the operator."""
        anchor = anchor or self.anchor
        (self._folder / "anchor.der").write_bytes(anchor.certificate.public_bytes(Encoding.DER))
        (self._folder / "first.xml").write_bytes(self.list)

    def settings(self, **more):
        files = {"anchor": "anchor.der", "first_list": "first.xml"}
        return {**{key: str(self._folder / name) for key, name in files.items()}, **more}

    def hold(self, request):
        """An override that answers only at `release`."""
        self.held.append(request)
        return NOT_DONE_YET

    def release(self):
        while self.held:
            request = self.held.pop()
            request.write(self._answer(request))
            request.finish()

    async def stop(self):
        await maybeDeferred(self._port.stopListening)
        await eventually(lambda: not any(request.channel for request in self.held))

    def render(self, request):
        path = request.path.decode()
        self.requests.append(path)
        override = self.overrides.get(path)
        if isinstance(override, int):
            request.setResponseCode(override)
            return b""
        if callable(override):
            return override(request)
        return self._answer(request) if override is None else override

    def _answer(self, request):
        if request.path == b"/ocsp":
            return self._responder.answer(request.content.read(), self.now())
        if request.path.endswith(b".sha2"):
            return hashlib.sha256(self.list).hexdigest().encode() + b"\n"
        assert "gzip" in request.getHeader("accept-encoding")
        request.setHeader("content-encoding", "gzip")
        return gzip.compress(self.list)
