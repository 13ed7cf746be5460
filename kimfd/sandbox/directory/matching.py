"""Whether an entry passes an LDAP filter (RFC 4511, 4.5.1.7)."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from ldaptor.protocols import pureldap as ldap

Attributes = Mapping[str, Sequence[bytes]]

_ALIASES = {
    "commonname": "cn",
    "surname": "sn",
    "gn": "givenname",
    "organizationname": "o",
    "streetaddress": "street",
    "localityname": "l",
    "stateorprovincename": "st",
    "rfc822mailbox": "mail",
    "userid": "uid",
}
_BINARY = "usercertificate"
_IGNORE_CASE = (b"caseignorematch", b"2.5.13.2", b"caseignoreia5match")
_EXACT = (b"caseexactmatch", b"2.5.13.5", b"caseexactia5match", b"octetstringmatch", b"2.5.13.17")


def attribute_type(description: str | bytes) -> str:
    """One spelling for all names of an attribute, without options like ";binary"."""
    text = description if isinstance(description, str) else description.decode(errors="replace")
    name = text.partition(";")[0].lower()
    return _ALIASES.get(name, name)


def passes(test: Any, dn: str, attributes: Attributes) -> bool | None:
    """None is the RFC's Undefined, which no negation makes true."""
    match test:
        case ldap.LDAPFilter_and() | ldap.LDAPFilter_or():
            decisive = isinstance(test, ldap.LDAPFilter_or)
            verdicts = {passes(part, dn, attributes) for part in test}
            return decisive if decisive in verdicts else None if None in verdicts else not decisive
        case ldap.LDAPFilter_not():
            verdict = passes(test.value, dn, attributes)
            return None if verdict is None else not verdict
        case ldap.LDAPFilter_present():
            return bool(_values(attributes, test.value))
        case ldap.LDAPFilter_substrings():
            return _substrings(test, _values(attributes, test.type))
        case ldap.LDAPFilter_extensibleMatch():
            return _extensible(test, dn, attributes)
        case ldap.LDAPAttributeValueAssertion():
            return _compare(test, _values(attributes, test.attributeDesc.value))
    return None


def has_substrings(value: str, initial: str, middle: Sequence[str], final: str) -> bool:
    if not value.startswith(initial):
        return False
    rest = value.removeprefix(initial)
    for part in middle:
        if part not in rest:
            return False
        rest = rest[rest.index(part) + len(part) :]
    return rest.endswith(final)


def _compare(test: Any, values: Sequence[bytes]) -> bool:
    if attribute_type(test.attributeDesc.value) == _BINARY:
        return test.assertionValue.value in values
    wanted, keys = _key(test.assertionValue.value), [_key(value) for value in values]
    match test:
        case ldap.LDAPFilter_greaterOrEqual():
            return any(key >= wanted for key in keys)
        case ldap.LDAPFilter_lessOrEqual():
            return any(key <= wanted for key in keys)
    return wanted in keys  # also for approxMatch, as the RFC allows


def _substrings(test: Any, values: Sequence[bytes]) -> bool:
    def parts(kind: Any) -> list[str]:
        return [_fold(part.value) for part in test.substrings if part.tag == kind.tag]

    initial = "".join(parts(ldap.LDAPFilter_substrings_initial))
    middle = parts(ldap.LDAPFilter_substrings_any)
    final = "".join(parts(ldap.LDAPFilter_substrings_final))
    return any(has_substrings(_key(value), initial, middle, final) for value in values)


def _extensible(test: Any, dn: str, attributes: Attributes) -> bool | None:
    pairs = [(name, value) for name, values in attributes.items() for value in values]
    if test.dnAttributes and test.dnAttributes.value:
        pairs += [(rdn.partition("=")[0], rdn.partition("=")[2].encode()) for rdn in dn.split(",")]
    kind = attribute_type(test.type.value) if test.type else None
    values = [value for name, value in pairs if kind in (None, attribute_type(name))]
    rule = test.matchingRule.value.lower() if test.matchingRule else _IGNORE_CASE[0]
    if rule in _EXACT:
        return test.matchValue.value in values
    return _key(test.matchValue.value) in map(_key, values) if rule in _IGNORE_CASE else None


def _values(attributes: Attributes, description: bytes) -> Sequence[bytes]:
    kind = attribute_type(description)
    return next((values for name, values in attributes.items() if attribute_type(name) == kind), ())


def _key(value: bytes) -> str:
    """RFC 4518: neither letter case nor the number of blanks counts."""
    return " ".join(_fold(value).split())


def _fold(value: bytes) -> str:
    return unicodedata.normalize("NFKC", value.decode(errors="replace")).casefold()
