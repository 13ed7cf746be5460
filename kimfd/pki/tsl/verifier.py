"""The `tsl` verifier: TUC_PKI_018 against the current trust list, with OCSP (A_2144)."""

from collections import OrderedDict
from collections.abc import Sequence
from datetime import datetime

import attrs
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IStreamClientEndpoint
from twisted.logger import Logger
from zope.interface import implementer

from kimfd.fetch import Fetcher
from kimfd.pki import checks, tuc018
from kimfd.pki.certificates import Holder
from kimfd.pki.ocsp.client import OCSPCache, OCSPClient, Question
from kimfd.pki.oids import Role
from kimfd.pki.plugins import VerifierContext
from kimfd.pki.profiles import C_ZD_TLS_S, Profile
from kimfd.pki.tsl.keeper import Keeper
from kimfd.pki.tsl.model import TrustList
from kimfd.pki.tsl.settings import TSLSettings
from kimfd.pki.verifier import ICertificateVerifier, Party
from kimfd.services import Job, Stack

log = Logger()

TSL_SERVICE = Party("TSL service", C_ZD_TLS_S, frozenset({Role.TSL_SERVICE}))


@implementer(ICertificateVerifier)
class TSLVerifier(Stack):
    def __init__(self, settings: TSLSettings, context: VerifierContext) -> None:
        Stack.__init__(self)
        self._settings = settings
        self._network = context.network
        clock = context.clock
        self.fetcher = Fetcher(context.reactor, clock, self._dial)
        self._ocsp = OCSPClient(self.fetcher, context.threads, clock, settings.ocsp_timeout)
        self.meter = self._ocsp.meter
        self.keeper = Keeper(settings, context.folder, self._ocsp)
        self.updates = self.add(
            Job(clock, "Updating the trust list", settings.update_interval, self.keeper.update)
        )
        self._judge = _Judge(self.keeper.state.trust_list, self._ocsp, settings)

    def startService(self) -> None:
        if refusal := self.keeper.passed_over:
            log.info("first_list is passed over for the saved list: {cause}", cause=str(refusal))
        Stack.startService(self)

    def stopService(self) -> Deferred[None]:
        stopping = Stack.stopService(self)
        self.fetcher.close()
        # A list that a full disk has kept out so far must not be forgotten by a restart.
        saving = stopping.addCallback(lambda _: Deferred.fromCoroutine(self.keeper.save()))
        return saving.addCallback(lambda _: None)

    async def verify(self, certificate: x509.Certificate, profiles: Sequence[Profile]) -> Holder:
        while True:
            trust_list = self.keeper.usable_list()
            if self._judge.trust_list is not trust_list:
                self._judge = _Judge(trust_list, self._ocsp, self._settings)
            holder = await self._judge.verify(certificate, profiles, self.keeper.now())
            # A list that came while we waited for OCSP has the last word.
            if self.keeper.usable_list() is trust_list:
                return holder

    def _dial(self, tls: bool, host: str, port: int) -> IStreamClientEndpoint:
        if tls:
            return self._network.verified(
                host, port, _DownloadPointVerifier(self.keeper), [TSL_SERVICE]
            )
        return self._network.plain(host, port)


@implementer(ICertificateVerifier)
class _DownloadPointVerifier:
    """Goes by the list in use even when it has expired, or it could never be replaced.

    What comes over this link counts only by its own signature.
    """

    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper

    async def verify(self, certificate: x509.Certificate, profiles: Sequence[Profile]) -> Holder:
        trust_list, now = self._keeper.state.trust_list, self._keeper.now()
        return tuc018.check_certificate(certificate, trust_list, profiles, now).holder


class _Judge:
    """Judges by one list. What it remembers goes when the list does."""

    def __init__(self, trust_list: TrustList, ocsp: OCSPClient, settings: TSLSettings) -> None:
        self.trust_list = trust_list
        self._size = settings.cache_size
        self._ocsp = OCSPCache(ocsp, trust_list.responders, settings.ocsp_grace_period, self._size)
        self._passed: OrderedDict[object, tuple[Holder, Question]] = OrderedDict()

    async def verify(
        self, certificate: x509.Certificate, profiles: Sequence[Profile], now: datetime
    ) -> Holder:
        holder, question = self._check_offline(certificate, profiles, now)
        await self._ocsp.check(question)
        return holder

    def _check_offline(
        self, certificate: x509.Certificate, profiles: Sequence[Profile], now: datetime
    ) -> tuple[Holder, Question]:
        key = (certificate, *profiles)
        if passed := self._passed.get(key):
            checks.check_time(certificate, now)
            self._passed.move_to_end(key)
        else:
            checked = tuc018.check_certificate(certificate, self.trust_list, profiles, now)
            holder, issuer = checked.holder, checked.issuer
            # A copy, since one that has been checked holds all its parsed extensions.
            bare = x509.load_der_x509_certificate(certificate.public_bytes(Encoding.DER))
            url, needs_hash = tuc018.ocsp_url(issuer), holder.profile.enforces_cert_hash
            question = Question(bare, issuer.certificate, url, needs_hash)
            passed = self._passed[key] = (attrs.evolve(holder, certificate=bare), question)
            if len(self._passed) > self._size:
                self._passed.popitem(last=False)
        return passed
