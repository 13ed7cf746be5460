"""The steps of TUC_PKI_001 (gemSpec_PKI 8.1, 8.2) that need no I/O: when a list is believed."""

from datetime import datetime, timedelta

import attrs
from cryptography import x509
from lxml import etree

from kimfd import safexml
from kimfd.pki import checks
from kimfd.pki.errors import Code, Refused, about, utc
from kimfd.pki.profiles import C_TSL_SIG
from kimfd.pki.tsl.model import AnchorChange, Authority, TrustList
from kimfd.pki.tsl.reader import parse_list, read_list
from kimfd.pki.tsl.schema import load_schema
from kimfd.pki.tsl.signature import claimed_signer, signed_content


@attrs.frozen
class SignedList:
    """An authentic list. Its age, its number and its signer's OCSP status are still open."""

    trust_list: TrustList
    signer: x509.Certificate


def verify_list(
    data: bytes, anchor: x509.Certificate, now: datetime, schema: etree.XMLSchema | None = None
) -> SignedList:
    """Form, schema, signer and signature. This takes long enough to belong in a thread."""
    root = parse_list(data)
    try:
        safexml.validate(root, load_schema() if schema is None else schema)
    except safexml.BadXML as error:
        raise Refused(Code.TSL_SCHEMA_NOT_VALID, f"the list breaks the schema: {error}") from None
    signer = claimed_signer(root)
    check_signer(signer, anchor, now)
    return SignedList(read_list(signed_content(root, signer, now)), signer)


def check_signer(signer: x509.Certificate, anchor: x509.Certificate, now: datetime) -> None:
    """Whether `anchor`, the TSL signer CA, lets this certificate sign lists."""
    with about("the list's signer"):
        checks.check_time(signer, now)
        checks.check_usages(signer, C_TSL_SIG)
    with about("the list's signer was not issued by the trust anchor"):
        checks.check_signature(signer, anchor)
    with about("the list's signer"):
        checks.check_critical_extensions(signer)
    checks.check_time(anchor, now, prefix="trust anchor ")


def is_successor(new: TrustList, current_id: str, current_sequence: int) -> bool:
    """True for a later list and False for the one in use. Any other is refused."""
    if (new.id, new.sequence) == (current_id, current_sequence):
        return False
    if new.sequence <= current_sequence:
        reason = f"the list's number {new.sequence} is not above {current_sequence}, the one in use"
        raise Refused(Code.TSL_ID_INCORRECT, reason)
    if new.id == current_id:
        reason = f"list number {new.sequence} repeats the Id of number {current_sequence}"
        raise Refused(Code.TSL_ID_INCORRECT, reason)
    return True


def check_validity(trust_list: TrustList, now: datetime, grace: timedelta) -> Refused | None:
    """Returns a warning while an overdue list is within its grace period, and raises beyond it."""
    overdue = now - trust_list.next_update
    if overdue <= timedelta(0):
        return None
    expired = f"list number {trust_list.sequence} expired on {utc(trust_list.next_update)}"
    if overdue > grace:
        raise Refused(Code.VALIDITY_WARNING_2, f"{expired}, and no grace period is left")
    return Refused(Code.VALIDITY_WARNING_1, f"{expired}, but is within its grace period")


def announced_anchor(trust_list: TrustList) -> AnchorChange | None:
    """A refusal here drops only the announcement; the list is still imported."""
    match trust_list.announcements:
        case ():
            return None
        case (AnchorChange() as change,):
            with about(f"the trust anchor announced for {utc(change.active_from)}"):
                checks.check_time(change.certificate, change.active_from)
            return change
        case (None,):
            reason = "the announced trust anchor is unreadable or not a CA"
            raise Refused(Code.TSL_SIG_CERT_EXTRACTION_ERROR, reason)
        case several:
            reason = f"the list announces {len(several)} trust anchors at once"
            raise Refused(Code.MULTIPLE_TRUST_ANCHOR, reason)


def signer_ocsp_url(trust_list: TrustList, anchor: x509.Certificate) -> str | None:
    """Where to ask about a list signer that `anchor` has issued. Pass the list in use.

    A list names its own anchor among the issuing CAs, and the next one in the announcement.
    """
    entries: list[AnchorChange | Authority] = [
        *filter(None, trust_list.announcements),
        *trust_list.authorities_named(anchor.subject),
    ]
    for entry in entries:
        # The key decides, since the list may hold a renewed or cross-signed certificate for it.
        if entry.ocsp_url and entry.certificate.public_key() == anchor.public_key():
            return entry.ocsp_url
    return None
