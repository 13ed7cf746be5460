"""Made-up entries of every entry type, for searches through the ePA's directory proxy."""

import base64
from datetime import UTC, datetime, timedelta

import attrs
from cryptography.hazmat.primitives.serialization import Encoding

from kimfd.pki.issuer import CertificateAuthority, KeyType, distinguished_name, generate_key
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_HCI_AUT
from kimfd.sandbox.directory.entries import Entries, Entry

_BOTH, _EPA, _KIM = ("KOM-LE", "ePA"), ("ePA",), ("KOM-LE",)
_ORGANIZATION = "kimfd sandbox NOT-VALID"


def _sample(
    telematik_id: str, entry_type: int, role: Role, usage: tuple[str, ...], name: str, **more: str
) -> Entry:
    details = {
        "street": "Musterweg 1",
        "postalCode": "10117",
        "l": "Berlin",
        "st": "Berlin",
        **more,
    }
    return Entry(
        telematik_id=telematik_id,
        name=name,
        entry_type=entry_type,
        profession_oid=str(role),
        certificate=None,
        usage=list(usage),
        max_addresses=None,
        fachdaten={},
        details={attribute: [value] for attribute, value in details.items()},
    )


# The specification's example (gemSpec_Zugangsgateway_Vers 6.2.2.3) looks for such a doctor.
# Of the three entries that fit, an app sees only Dr. Anna Schmidt's practice.
_SCHMIDT = {"title": "Dr.", "sn": "Schmidt", "specialization": "Orthopäde"}
_KIEL = {"street": "Am Hafen 7", "postalCode": "24103", "l": "Kiel", "st": "Schleswig-Holstein"}

SAMPLES = (
    _sample("1-SAMPLE-01", 1, Role.ARZT, _BOTH, "Anna Schmidt", givenName="Anna", **_SCHMIDT),
    _sample("1-SAMPLE-02", 1, Role.ARZT, _KIM, "Jonas Weber", givenName="Jonas", sn="Weber"),
    _sample("0-SAMPLE-03", 2, Role.VERSICHERTER, _EPA, "Erika Mustermann", sn="Mustermann"),
    _sample("0-SAMPLE-04", 2, Role.VERSICHERTER, (), "Max Mustermann", sn="Mustermann"),
    _sample(
        "1-SAMPLE-05", 3, Role.PRAXIS_ARZT, _BOTH, "Praxis Schmidt", givenName="Anna", **_SCHMIDT
    ),
    _sample("1-SAMPLE-06", 3, Role.PRAXIS_ARZT, _KIM, "Praxis am Hafen", **_SCHMIDT, **_KIEL),
    _sample("3-SAMPLE-07", 3, Role.OEFFENTLICHE_APOTHEKE, _EPA, "Möwen-Apotheke", **_KIEL),
    _sample("5-SAMPLE-08", 3, Role.KRANKENHAUS, _BOTH, "Klinikum Mitte", o="Musterkliniken GmbH"),
    _sample("9-SAMPLE-09", 4, Role.KIM_ANBIETER, _BOTH, "Gesundheitsnetz Nord", **_KIEL),
    _sample("9-SAMPLE-10", 4, Role.KIM_ANBIETER, _KIM, "Gesundheitsnetz Ost"),
    _sample("8-SAMPLE-11", 5, Role.KOSTENTRAEGER, _BOTH, "Musterkasse"),
    _sample("8-SAMPLE-12", 5, Role.KOSTENTRAEGER, _KIM, "Beispielkasse"),
    _sample("8-SAMPLE-13", 6, Role.EPA_KTR, _EPA, "Musterkasse, Aktenzugang"),
    _sample("8-SAMPLE-14", 6, Role.EPA_KTR, (), "Beispielkasse, Aktenzugang"),
)


def add_sample_entries(entries: Entries) -> None:
    """Add those that are missing. Their certificates share one key, and nobody keeps it."""
    missing = [sample for sample in SAMPLES if entries.get(sample.telematik_id) is None]
    if not missing:
        return
    now = datetime.now(UTC)
    validity = (now - timedelta(days=1), now + timedelta(days=5 * 365))
    issuer = distinguished_name("Sample entries", _ORGANIZATION)
    authority = CertificateAuthority.create(issuer, KeyType.BRAINPOOL, validity)
    key = generate_key(KeyType.BRAINPOOL).public_key()

    def certified(sample: Entry) -> Entry:
        der = authority.issue(
            key,
            C_HCI_AUT,
            subject=distinguished_name(sample.name, _ORGANIZATION),
            validity=validity,
            role=sample.profession_oid,
            telematik_id=sample.telematik_id,
        ).public_bytes(Encoding.DER)
        return attrs.evolve(sample, certificate=base64.b64encode(der).decode())

    entries.add([certified(sample) for sample in missing])
