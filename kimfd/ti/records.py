"""The resource records that a provider keeps in the DNS, for KIM (A_19524, A_19533) and ePA."""

import ipaddress
from collections.abc import Iterable, Iterator, Sequence

import attrs

_MX_PREFERENCE = 10
_SRV_PRIORITY_AND_WEIGHT = "5 10"
_GATEWAY_KEYS = ("authn", "authz", "avzd", "docv", "ocspf", "sgd1", "sgd2")


@attrs.frozen
class Record:
    """`data` is written as in a zone file, where a name ends in a dot. `name` has none."""

    name: str
    kind: str
    data: str
    ttl: int = 86400


@attrs.frozen
class ServiceType:
    label: str
    # RFC 6763, 6: every instance has a TXT record, even if it has nothing to say.
    txt: tuple[str, ...] = ("txtvers=1",)


# Tab_KOMLE_Service Discovery
SMTP = ServiceType("_fdkimsmtp._tcp")
POP3 = ServiceType("_fdkimpop._tcp")
ACCOUNT_MANAGER = ServiceType("_accmgr._tcp", ("txtvers=1", "path=/"))
KAS = ServiceType("_kas._tcp", ("txtvers=1", "path=/"))


@attrs.frozen
class Offer:
    """Where a service runs."""

    service: ServiceType
    host: str
    port: int


def provider_records(domains: Sequence[str], offers: Sequence[Offer]) -> list[Record]:
    """The records for a provider's mail domains."""
    rows = [
        *_exchanges(domains, offers),
        *(row for offer in offers for domain in domains for row in _instance(offer, domain)),
    ]
    records = (Record(name.lower(), kind, data.lower()) for name, kind, data in rows)
    return list(dict.fromkeys(records))


def epa_service_name(key: str, test_domains: bool = False) -> str:
    """Under which the TI lists one component of every record system."""
    return f"_{key}._tcp.epa.{'telematik-test' if test_domains else 'telematik'}"


def epa_service(
    key: str, hcid: str, host: str, port: int, path: str, test_domains: bool = False
) -> list[Record]:
    """The PTR, SRV and TXT of a record system's component. `hcid` may start with urn:oid:."""
    oid, service = hcid.removeprefix("urn:oid:"), epa_service_name(key, test_domains)
    instance = f"_{oid.replace('.', '-')}.{service}"
    return [
        Record(service, "PTR", f"{instance}."),
        Record(instance, "SRV", f"{_SRV_PRIORITY_AND_WEIGHT} {port} {host.lower()}."),
        Record(instance, "TXT", _text(["txtvers=1", f"hcid={oid}", f"path={path}"])),
    ]


def gateway_records(name: str, oid: str, addresses: Sequence[str]) -> list[Record]:
    """Tab_ePA_FQDN: how an app finds the gateway and its paths, in the public DNS."""
    pairs = ["txtvers=1", f"hcid={oid}", *(f"{key}=/{key}/" for key in _GATEWAY_KEYS)]
    return [*address_records(name, addresses), Record(name.lower(), "TXT", _text(pairs))]


def address_records(host: str, addresses: Sequence[str]) -> list[Record]:
    return [Record(*_address(host.lower(), each)) for each in addresses]


def zone_text(records: Iterable[Record]) -> str:
    """Lines for a zone file. Names are absolute, so they fit under any $ORIGIN."""
    records = list(records)
    width = max((len(record.name) + 1 for record in records), default=0)
    return "".join(f"{r.name + '.':{width}} {r.ttl} IN {r.kind:4} {r.data}\n" for r in records)


_Row = tuple[str, str, str]


def _exchanges(domains: Sequence[str], offers: Sequence[Offer]) -> Iterator[_Row]:
    for offer in offers:
        if offer.service == SMTP:
            yield from ((domain, "MX", f"{_MX_PREFERENCE} {offer.host}.") for domain in domains)


def _instance(offer: Offer, domain: str) -> Iterator[_Row]:
    # All mail domains below one <hrst_domain>.kim.telematik share an instance, because the client
    # module OpenKIM gives up unless it finds exactly one for a provider.
    provider, *root = domain.split(".")[-3:]
    instance = ".".join([offer.service.label, provider, *root])
    yield ".".join([offer.service.label, *root]), "PTR", f"{instance}."
    yield instance, "SRV", f"{_SRV_PRIORITY_AND_WEIGHT} {offer.port} {offer.host}."
    yield instance, "TXT", _text(offer.service.txt)


def _text(pairs: Sequence[str]) -> str:
    return " ".join(f'"{pair}"' for pair in pairs)


def _address(host: str, address: str) -> _Row:
    return host, "A" if ipaddress.ip_address(address).version == 4 else "AAAA", address
