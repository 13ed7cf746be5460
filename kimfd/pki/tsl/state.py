"""What a verifier trusts: the anchor, the list in use, and an anchor that waits for its day."""

import base64
import hashlib
import json
from datetime import datetime
from pathlib import Path
from typing import Any

import attrs
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from twisted.logger import Logger

from kimfd import files
from kimfd.pki.errors import Refused
from kimfd.pki.tsl.model import AnchorChange, TrustList
from kimfd.pki.tsl.reader import read_list
from kimfd.pki.tsl.rules import announced_anchor

log = Logger()

_FORMAT = 1


@attrs.frozen
class Anchors:
    installed: x509.Certificate
    """The one from the configuration, from which the others descend."""
    current: x509.Certificate
    ocsp_url: str | None = None
    """From its announcement: where to ask about its signers, until a list says so."""
    waiting: AnchorChange | None = None

    def at(self, now: datetime) -> "Anchors":
        """gemSpec_PKI 8.1.2.1: the new anchor counts from its time on, and the old one no more."""
        if self.waiting is None or now < self.waiting.active_from:
            return self
        return Anchors(self.installed, self.waiting.certificate, self.waiting.ocsp_url)

    def after(self, imported: TrustList) -> "Anchors":
        """A later announcement replaces a waiting one. A faulty one is only logged."""
        try:
            change = announced_anchor(imported)
        except Refused as refusal:
            log.error("The announced anchor is ignored: {cause}", cause=str(refusal))
            change = None
        if change is None:
            return self
        # To announce the current anchor is the way to withdraw a waiting one.
        return attrs.evolve(self, waiting=None if change.certificate == self.current else change)

    def know(self, anchor: x509.Certificate) -> bool:
        return anchor in (self.installed, self.current, self.waiting and self.waiting.certificate)


@attrs.frozen
class TrustState:
    anchors: Anchors
    trust_list: TrustList
    source: bytes = attrs.field(repr=False)
    """The list's file, as it was verified."""

    @property
    def source_hash(self) -> str:
        return hashlib.sha256(self.source).hexdigest()


def save(state: TrustState, path: Path) -> None:
    """One file, so that the list and its anchors change together. Blocks."""
    anchors, waiting = state.anchors, state.anchors.waiting
    record = {
        "format": _FORMAT,
        "installed": _pem(anchors.installed),
        "current": _pem(anchors.current),
        "ocsp_url": anchors.ocsp_url,
        "waiting": waiting
        and [_pem(waiting.certificate), waiting.active_from.isoformat(), waiting.ocsp_url],
        "list": base64.b64encode(state.source).decode(),
    }
    files.replace(path, json.dumps(record).encode())


def load(path: Path) -> TrustState | None:
    """Raises `OSError` or `ValueError`. The list is not verified again: its signer or its anchor
    may have expired since, and whoever can write this file can write the anchor too."""
    try:
        record = json.loads(path.read_bytes())
    except FileNotFoundError:
        return None
    try:
        if record["format"] != _FORMAT:
            raise ValueError("it was written by a newer kimfd")
        source = base64.b64decode(record["list"])
        return TrustState(_anchors(record), read_list(source), source)
    except (KeyError, TypeError, AttributeError, Refused) as error:
        raise ValueError("it is damaged") from error


def _anchors(record: dict[str, Any]) -> Anchors:
    waiting = None
    if record["waiting"]:
        pem, active_from, url = record["waiting"]
        waiting = AnchorChange(_certificate(pem), datetime.fromisoformat(active_from), url)
    installed, current = _certificate(record["installed"]), _certificate(record["current"])
    return Anchors(installed, current, record["ocsp_url"], waiting)


def _pem(certificate: x509.Certificate) -> str:
    return certificate.public_bytes(Encoding.PEM).decode()


def _certificate(pem: str) -> x509.Certificate:
    return x509.load_pem_x509_certificate(pem.encode())
