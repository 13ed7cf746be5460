"""A trust list in the shape that the TI uses (ETSI TS 102 231, gemSpec_TSL)."""

import base64
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from lxml import etree
from lxml.builder import ElementMaker  # type: ignore[import-not-found]

from kimfd.pki.identity import Identity
from kimfd.pki.profiles import PROFILES
from kimfd.sandbox.trust.xades import date_time, sign_list

PRIMARY_PATH = "/tsl/TSL.xml"
BACKUP_PATH = "/tsl-backup/TSL.xml"
OCSP_PATH = "/ocsp"

_NAMESPACE = "http://uri.etsi.org/02231/v2#"
_ETSI = "http://uri.etsi.org/TrstSvc"
_ENGLISH = {"{http://www.w3.org/XML/1998/namespace}lang": "EN"}
_OPERATOR = "kimfd sandbox TEST-ONLY"

_POINTERS = {PRIMARY_PATH: "1.2.276.0.76.4.120", BACKUP_PATH: "1.2.276.0.76.4.121"}
_EVERY_TYPE = {profile.oid: profile.name for profile in PROFILES.values()}
_NO_TYPE = {"1.2.276.0.76.4.124": "oid_tsl_placeholder"}
_ANCHOR_CHANGE = {"1.2.276.0.76.4.164": "oid_tsl_cca_cert"}

E = ElementMaker(namespace=_NAMESPACE, nsmap={None: _NAMESPACE})


def build_list(
    *,
    signer: Identity,
    sequence: int,
    issued: datetime,
    next_update: datetime,
    base_url: str,
    authorities: Sequence[x509.Certificate],
    anchor: x509.Certificate,
    responders: Sequence[x509.Certificate],
    new_anchor: tuple[x509.Certificate, datetime] | None = None,
) -> bytes:
    """The signed file. `new_anchor` announces the next TSL signer CA, and when it takes over."""
    url = base_url + OCSP_PATH
    services = [
        *(_service("CA/PKC", authority, url, _EVERY_TYPE) for authority in authorities),
        _service("CA/PKC", anchor, url, _NO_TYPE),
        *(_service("Certstatus/OCSP", responder, url, _NO_TYPE) for responder in responders),
    ]
    if new_anchor:
        successor, since = new_anchor
        services.append(_service("TSLServiceCertChange", successor, url, _ANCHOR_CHANGE, since))
    document = E.TrustServiceStatusList(
        _scheme(sequence, issued, next_update, base_url),
        E.TrustServiceProviderList(
            E.TrustServiceProvider(_provider(base_url), E.TSPServices(*services))
        ),
        Id=f"ID3{sequence}{issued.astimezone(UTC):%Y%m%d%H%M%SZ}",
        TSLTag="http://uri.etsi.org/02231/TSLTag",
    )
    etree.indent(document)
    return sign_list(document, signer, issued)


def _scheme(sequence: int, issued: datetime, next_update: datetime, base_url: str) -> Any:
    pointers = [
        E.OtherTSLPointer(
            E.TSLLocation(base_url + path),
            E.AdditionalInformation(E.TextualInformation(oid, _ENGLISH)),
        )
        for path, oid in _POINTERS.items()
    ]
    return E.SchemeInformation(
        E.TSLVersionIdentifier("3"),
        E.TSLSequenceNumber(str(sequence)),
        E.TSLType(f"{_ETSI}/TSLtype/generic"),
        E.SchemeOperatorName(E.Name(_OPERATOR, _ENGLISH)),
        E.SchemeOperatorAddress(*_address()),
        E.SchemeName(E.Name(f"Trust list of the {_OPERATOR}", _ENGLISH)),
        E.SchemeInformationURI(E.URI(base_url, _ENGLISH)),
        E.StatusDeterminationApproach(f"{_ETSI}/TSLType/StatusDetn/passive"),
        E.PolicyOrLegalNotice(E.TSLLegalNotice("For tests. Not valid in the TI.", _ENGLISH)),
        E.HistoricalInformationPeriod("0"),
        E.PointersToOtherTSL(*pointers),
        E.ListIssueDateTime(date_time(issued)),
        E.NextUpdate(E.dateTime(date_time(next_update))),
    )


def _provider(base_url: str) -> Any:
    return E.TSPInformation(
        E.TSPName(E.Name(_OPERATOR, _ENGLISH)),
        E.TSPTradeName(E.Name(_OPERATOR, _ENGLISH)),
        E.TSPAddress(*_address()),
        E.TSPInformationURI(E.URI(base_url, _ENGLISH)),
    )


def _address() -> list[Any]:
    postal = [E.StreetAddress("Sandweg 1"), E.Locality("Musterstadt"), E.CountryName("DE")]
    return [
        E.PostalAddresses(E.PostalAddress(*postal, _ENGLISH)),
        E.ElectronicAddress(E.URI("mailto:trust@sandbox.invalid")),
    ]


def _service(
    kind: str,
    certificate: x509.Certificate,
    ocsp_url: str,
    extensions: Mapping[str, str],
    since: datetime | None = None,
) -> Any:
    encoded = base64.b64encode(certificate.public_bytes(Encoding.DER)).decode()
    listed = [
        E.Extension(E.ExtensionOID(oid), E.ExtensionValue(name), Critical="false")
        for oid, name in extensions.items()
    ]
    return E.TSPService(
        E.ServiceInformation(
            E.ServiceTypeIdentifier(f"{_ETSI}/Svctype/{kind}"),
            E.ServiceName(E.Name(certificate.subject.rfc4514_string(), _ENGLISH)),
            E.ServiceDigitalIdentity(E.DigitalId(E.X509Certificate(encoded))),
            E.ServiceStatus(f"{_ETSI}/Svcstatus/inaccord"),
            E.StatusStartingTime(date_time(since or certificate.not_valid_before_utc)),
            E.ServiceSupplyPoints(E.ServiceSupplyPoint(ocsp_url)),
            E.ServiceInformationExtensions(*listed),
        )
    )
