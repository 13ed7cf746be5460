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
        done = True
        try:
            await self._save()
            await self._import_published()
        except Refused as refusal:
            log.error("The trust list was not updated: {cause}", cause=str(refusal))
            done = False
        done = await self._save() and done
        try:
            if warning := rules.check_validity(self.state.trust_list, self.now(), self._grace):
                log.warn("The trust list is overdue: {cause}", cause=str(warning))
        except Refused as refusal:
            log.critical("Every certificate is refused: {cause}", cause=str(refusal))
        # With a daily cycle, a successor that comes late must still be fetched in time.
        left = (self.state.trust_list.next_update - self.now()).total_seconds()
        return max(left / 2, RETRY_INTERVAL) if done else RETRY_INTERVAL

    async def _import_published(self) -> None:
        old = self.state.trust_list
        urls = self._settings.download_urls or old.download_urls
        source = await download(self._ocsp.fetcher, urls, self.state.source_hash)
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

    async def _save(self) -> bool:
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
        if saved and saved.anchors.installed != anchor:
            saved = attrs.evolve(saved, anchors=attrs.evolve(saved.anchors, installed=anchor))
        anchors = saved.anchors.at(self.now()) if saved else Anchors(anchor, anchor)
        try:
            source = read_source(self._settings.first_list)
            # TUC_PKI_001: no OCSP query for a list that is installed by hand.
            first = rules.verify_list(source, anchors.current, self.now(), self._schema).trust_list
        except Refused as refusal:
            if saved is None:
                raise SettingError("first_list", str(refusal)) from None
            return saved
        if saved and first.sequence <= saved.trust_list.sequence:
            return saved
        return TrustState(anchors.after(first), first, source)


async def check_signer_status(
    ocsp: OCSPClient,
    signer: x509.Certificate,
    anchor: x509.Certificate,
    known: TrustList,
    url: str | None = None,
) -> None:
    """Step 8: the address and the responder come from a list that is trusted already."""
    url = url or rules.signer_ocsp_url(known, anchor)
    if url is None:
        raise Refused(Code.SERVICESUPPLYPOINT_MISSING, "no responder is listed for the anchor")
    try:
        refusal = (await ocsp.ask(Question(signer, anchor, url), known.responders)).refusal
    except Refused as error:
        refusal = error
    if refusal is not None:
        raise Refused(refusal.code, f"the list's signer: {refusal.reason}")
