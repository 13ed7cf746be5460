"""The attributes that an app may search by and see (A_17748).

Whatever is not listed does not exist for it: usage, telematikID, Fachdaten, and anything that the
directory gains later. Nor are uid, which can be the Telematik-ID, and objectClass, which can tell
that an entry has Fachdaten.
"""

CERTIFICATE = "userCertificate"
"""It holds the Telematik-ID, but the specification's own example (6.2.2.3) returns it."""

# The directory's name for each, and its other names (RFC 4519, 4523 and 2798; gemSpec_VZD 5).
_ALIASES = {
    "givenName": ("gn", "2.5.4.42"),
    "sn": ("surname", "2.5.4.4"),
    "cn": ("commonName", "2.5.4.3"),
    "displayName": ("2.16.840.1.113730.3.1.241",),
    "title": ("2.5.4.12",),
    "o": ("organization", "organizationName", "2.5.4.10"),
    "otherName": (),
    "street": ("streetAddress", "2.5.4.9"),
    "postalCode": ("2.5.4.17",),
    "l": ("localityName", "2.5.4.7"),
    "st": ("stateOrProvinceName", "2.5.4.8"),
    "countryCode": (),
    "specialization": ("subject",),
    "domainID": (),
    "professionOID": (),
    "entryType": (),
    "personalEntry": (),
    "dataFromAuthority": (),
    "description": ("2.5.4.13",),
    "changeDateTime": (),
    CERTIFICATE: ("2.5.4.36",),
}
_NAMES = {alias.lower(): name for name, others in _ALIASES.items() for alias in (name, *others)}

VISIBLE = tuple(_ALIASES)
TEXTS = tuple(name for name in VISIBLE if name != CERTIFICATE)


def type_of(description: str) -> str:
    """Without letter case and options like ";binary" (RFC 4512, 2.5)."""
    return description.partition(";")[0].lower()


def visible_name(description: str) -> str | None:
    """The directory's name for an attribute on the list, however it is spelled."""
    return _NAMES.get(type_of(description))
