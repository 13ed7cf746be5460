"""Keep the trust list current (TUC_PKI_001, A_2145). A bad list never replaces a good one."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import attrs
from cryptography import x509
from twisted.logger import Logger

from kimfd.pki.errors import Code, Refused
from kimfd.pki.ocsp.client import OCSPClient, Question
from kimfd.pki.tsl import rules, state
from kimfd.pki.tsl.download import download
from kimfd.pki.tsl.files import read_anchor, read_source
from kimfd.pki.tsl.model import TrustList
from kimfd.pki.tsl.schema import load_schema
from kimfd.pki.tsl.settings import TSLSettings
from kimfd.pki.tsl.state import Anchors, TrustState
from kimfd.settings import SettingError, below

log = Logger()

RETRY_INTERVAL = 300
"""After a failed update, and while the list in use is overdue."""

_SUCCESSOR_DUE = timedelta(days=6)  # gemSpec_PKI 8.2.2.1: it comes 7 days before the end, or sooner


class Keeper:
    """Building it reads the files and blocks; it raises `SettingError` if they give no list."""

    def __init__(self, settings: TSLSettings, folder: Path, ocsp: OCSPClient) -> None:
        self._settings = settings
        self._grace = timedelta(seconds=settings.grace_period)
        self._file = folder / "trust.json"
        self._ocsp = ocsp
        with below("schema"):
            self._schema = load_schema(settings.schema)
        try:
            anchor = read_anchor(settings.anchor)
        except Refused as refusal:
            raise SettingError("anchor", str(refusal)) from None
        self.passed_over: Refused | None = None
        """Why `first_list` could not have replaced the saved list."""
        self._saved = self._load()
        self.state = self._initial_state(anchor)

    def now(self) -> datetime:
        return datetime.fromtimestamp(self._ocsp.clock.seconds(), UTC)

    def usable_list(self) -> TrustList:
        """Raises 1009 once the list in use is past its grace period."""
        rules.check_validity(self.state.trust_list, self.now(), self._grace)
        return self.state.trust_list

    async def update(self) -> float:
        """Returns the seconds after which it should run again at the latest."""
        done = False
        await self.save()
        with log.failuresHandled("The trust list was not updated"):
            done = await self._try_each_address()
        done = await self.save() and done
        try:
            if warning := rules.check_validity(self.state.trust_list, self.now(), self._grace):
                log.warn("The trust list is overdue: {cause}", cause=str(warning))
        except Refused as refusal:
            log.critical("Every certificate is refused: {cause}", cause=str(refusal))
        # With a daily cycle, a successor that comes late must still be fetched in time.
        left = (self.state.trust_list.next_update - self.now()).total_seconds()
        return max(left / 2, RETRY_INTERVAL) if done else RETRY_INTERVAL

    async def _try_each_address(self) -> bool:
        old, done = self.state.trust_list, False
        urls = self._settings.download_urls or old.download_urls
        if not urls:
            _log_failure(Refused(Code.TSL_DOWNLOAD_ADDRESS_ERROR, "the list in use names none"))
        # The backup also stands in for a primary that serves something else, or has gone stale.
        successor_due = old.next_update - self.now() < _SUCCESSOR_DUE
        for url in urls:
            try:
                await self._import_from(url)
            except Refused as refusal:
                _log_failure(refusal)
            else:
                done = True
                if self.state.trust_list is not old or not successor_due:
                    break
        return done

    async def _import_from(self, url: str) -> None:
        old = self.state.trust_list
        source = await download(self._ocsp.fetcher, url, self.state.source_hash)
        if source is None or source == self.state.source:
            return
        now = self.now()
        anchors = self.state.anchors.at(now)
        new = await self._ocsp.threads.run(
            rules.verify_list, source, anchors.current, now, self._schema
        )
        if not rules.is_successor(new.trust_list, old.id, old.sequence):
            return
        rules.check_validity(new.trust_list, now, self._grace)
        await check_signer_status(self._ocsp, new.signer, anchors.current, old, anchors.ocsp_url)
        self.state = TrustState(anchors.after(new.trust_list), new.trust_list, source)
        log.info("Trust list {sequence} is in use", sequence=new.trust_list.sequence)
        for cause in new.trust_list.skipped:
            log.warn("An entry of the trust list is passed over: {cause}", cause=cause)

    async def save(self) -> bool:
        current = self.state
        if self._saved is not current:
            try:
                await self._ocsp.threads.run(state.save, current, self._file)
            except OSError as error:
                log.error("The trust list cannot be saved: {cause}", cause=str(error))
                return False
            self._saved = current
        return True

    def _load(self) -> TrustState | None:
        try:
            return state.load(self._file)
        except (OSError, ValueError) as error:
            cause = f"cannot read {self._file}: {error}; without it, first_list is used again"
            raise SettingError("", cause) from None

    def _initial_state(self, anchor: x509.Certificate) -> TrustState:
        """The saved state, unless the operator has installed a newer list or another anchor."""
        saved = self._saved if self._saved and self._saved.anchors.know(anchor) else None
        if saved is None:
            try:
                return self._installed(Anchors(anchor, anchor))
            except Refused as refusal:
                raise SettingError("first_list", str(refusal)) from None
        anchors = attrs.evolve(saved.anchors.at(self.now()), installed=anchor)
        # To install the announced anchor, with a list under it, is to switch before its time.
        early = anchors.waiting is not None and anchors.waiting.certificate == anchor
        try:
            installed = self._installed(Anchors(anchor, anchor) if early else anchors)
            if installed.trust_list.sequence > saved.trust_list.sequence:
                rules.check_validity(installed.trust_list, self.now(), self._grace)
                return installed
        except Refused as refusal:
            self.passed_over = refusal
        return saved if anchors == saved.anchors else attrs.evolve(saved, anchors=anchors)

    def _installed(self, anchors: Anchors) -> TrustState:
        # TUC_PKI_001: no OCSP query for a list that is installed by hand.
        source = read_source(self._settings.first_list)
        first = rules.verify_list(source, anchors.current, self.now(), self._schema).trust_list
        return TrustState(anchors.after(first), first, source)


def _log_failure(refusal: Refused) -> None:
    log.error("The trust list was not updated: {cause}", cause=str(refusal))


async def check_signer_status(
    ocsp: OCSPClient,
    signer: x509.Certificate,
    anchor: x509.Certificate,
    known: TrustList,
    url: str | None = None,
) -> None:
    """Step 8: the address and the responder come from a list that is trusted already."""
    url = rules.signer_ocsp_url(known, anchor) or url
    if url is None:
        raise Refused(Code.SERVICESUPPLYPOINT_MISSING, "no responder is listed for the anchor")
    try:
        refusal = (await ocsp.ask(Question(signer, anchor, url), known.responders)).refusal
    except Refused as error:
        refusal = error
    if refusal is not None:
        raise Refused(refusal.code, f"the list's signer: {refusal.reason}")
