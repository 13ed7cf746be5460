"""Turn the XML of a trust list (ETSI TS 102 231) into a `TrustList`. Nothing here believes it."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import TypeVar

from cryptography import x509

from kimfd import safexml
from kimfd.pki import checks
from kimfd.pki.certificates import decode_certificate
from kimfd.pki.errors import Code, Refused
from kimfd.pki.tsl.model import AnchorChange, Authority, ServiceStatus, TrustList
from kimfd.safexml import Element

T = TypeVar("T")

MAX_SIZE = 8 * 1024 * 1024
"""In bytes; about ten times the size of gematik's test lists."""

_NAMESPACE = "http://uri.etsi.org/02231/v2#"
_NAMES = {"": _NAMESPACE}
_SERVICES = (
    "TrustServiceProviderList/TrustServiceProvider/TSPServices/TSPService/ServiceInformation"
)

_ISSUING_CA = "http://uri.etsi.org/TrstSvc/Svctype/CA/PKC"
_RESPONDER = "http://uri.etsi.org/TrstSvc/Svctype/Certstatus/OCSP"
_ANCHOR_CHANGE = "http://uri.etsi.org/TrstSvc/Svctype/TSLServiceCertChange"

_PRIMARY_ADDRESS = "1.2.276.0.76.4.120"
_BACKUP_ADDRESS = "1.2.276.0.76.4.121"


def parse_list(data: bytes) -> Element:
    try:
        return safexml.parse(data, max_size=MAX_SIZE)
    except safexml.BadXML as error:
        raise Refused(Code.TSL_NOT_WELLFORMED, f"cannot parse the list: {error}") from None


def read_list(data: bytes) -> TrustList:
    """What a list says, with no check of its schema, signature or age."""
    root = parse_list(data)
    if root.tag != f"{{{_NAMESPACE}}}TrustServiceStatusList":
        raise Refused(Code.TSL_SCHEMA_NOT_VALID, "the document is not a trust list")
    skipped: list[str] = []

    def read_all(kind: str, read: Callable[[Element], T]) -> tuple[T | None, ...]:
        return tuple(_attempt(read, entry, skipped) for entry in _entries(root, kind))

    return TrustList(
        id=_identifier(root),
        sequence=_number(root, "SchemeInformation/TSLSequenceNumber"),
        next_update=_time(root, "SchemeInformation/NextUpdate/dateTime"),
        download_urls=(*_addresses(root, _PRIMARY_ADDRESS), *_addresses(root, _BACKUP_ADDRESS)),
        authorities=tuple(filter(None, read_all(_ISSUING_CA, _authority))),
        responders=tuple(filter(None, read_all(_RESPONDER, _responder))),
        announcements=read_all(_ANCHOR_CHANGE, _announcement),
        skipped=tuple(skipped),
    )


def _identifier(root: Element) -> str:
    if identifier := root.get("Id", "").strip():
        return identifier
    raise Refused(Code.TSL_SCHEMA_NOT_VALID, "the list has no Id")


def _addresses(root: Element, mark: str) -> list[str]:
    return [
        address
        for pointer in root.findall("SchemeInformation/PointersToOtherTSL/OtherTSLPointer", _NAMES)
        if mark in _texts(pointer, "AdditionalInformation/TextualInformation")
        for address in _texts(pointer, "TSLLocation")
    ]


def _entries(root: Element, kind: str) -> list[Element]:
    entries = root.findall(_SERVICES, _NAMES)
    return [entry for entry in entries if _text(entry, "ServiceTypeIdentifier") == kind]


def _attempt(read: Callable[[Element], T], entry: Element, skipped: list[str]) -> T | None:
    """TUC_PKI_001: a bad entry must not abort the import."""
    try:
        return read(entry)
    except Refused as refusal:
        skipped.append(f"{_text(entry, 'ServiceName/Name')!r}: {refusal.reason}")
        return None


def _authority(entry: Element) -> Authority:
    return Authority(
        certificate=_ca_certificate(entry),
        status=_status(entry),
        status_since=_time(entry, "StatusStartingTime"),
        types=frozenset(_texts(entry, "ServiceInformationExtensions/Extension/ExtensionOID")),
        ocsp_url=_supply_point(entry),
    )


def _responder(entry: Element) -> x509.Certificate:
    # What a CA has issued outlives its service. A responder's word counts only while in service.
    if _status(entry) is not ServiceStatus.IN_ACCORD:
        raise Refused(None, "the responder is out of service")
    return _certificate(entry)


def _announcement(entry: Element) -> AnchorChange:
    active_from = _time(entry, "StatusStartingTime")
    return AnchorChange(_ca_certificate(entry), active_from, _supply_point(entry))


def _certificate(entry: Element) -> x509.Certificate:
    return decode_certificate(_text(entry, "ServiceDigitalIdentity/DigitalId/X509Certificate"))


def _ca_certificate(entry: Element) -> x509.Certificate:
    certificate = _certificate(entry)
    checks.check_authority(certificate)
    return certificate


def _status(entry: Element) -> ServiceStatus:
    try:
        return ServiceStatus(_text(entry, "ServiceStatus"))
    except ValueError:
        raise Refused(None, "the status is unknown") from None


def _supply_point(entry: Element) -> str | None:
    return _text(entry, "ServiceSupplyPoints/ServiceSupplyPoint") or None


def _number(parent: Element, path: str) -> int:
    try:
        return int(_text(parent, path))
    except ValueError:
        raise Refused(Code.TSL_SCHEMA_NOT_VALID, f"{path} is not a number") from None


def _time(parent: Element, path: str) -> datetime:
    """A time without a zone is in UTC."""
    try:
        moment = datetime.fromisoformat(_text(parent, path))
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(UTC)
    except (ValueError, OverflowError):
        raise Refused(Code.TSL_SCHEMA_NOT_VALID, f"{path} is not a time") from None


def _text(parent: Element, path: str) -> str:
    return next(iter(_texts(parent, path)), "")


def _texts(parent: Element, path: str) -> list[str]:
    texts = ((element.text or "").strip() for element in parent.findall(path, _NAMES))
    return [text for text in texts if text]
