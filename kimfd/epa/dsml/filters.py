"""A DSML filter as an LDAP filter (RFC 4515), made of our own names and of escaped values."""

from lxml import etree

from kimfd.epa.dsml.attributes import CERTIFICATE, TEXTS, type_of, visible_name
from kimfd.epa.dsml.outcomes import Code, Failed, Refused
from kimfd.epa.dsml.wire import DSML, read_value
from kimfd.safexml import Element
from kimfd.ti.directory.query import escape

MAX_DEPTH = 16
MAX_TERMS = 128
MAX_TEXT = 1024
"""Bytes in a value other than a certificate."""

# Not every server knows RFC 4526's (&) and (|).
_TRUE = "(objectClass=*)"
_FALSE = f"(!{_TRUE})"

_CONNECTIVES = {"and": "&", "or": "|", "not": "!"}
_OPERATORS = {
    "equalityMatch": "=",
    "greaterOrEqual": ">=",
    "lessOrEqual": "<=",
    "approxMatch": "~=",
}

# RFC 4517, 4.2. A server's own rules might look beyond the attribute that they are given.
_RULE_OIDS = {
    "caseIgnoreMatch": "2.5.13.2",
    "caseIgnoreOrderingMatch": "2.5.13.3",
    "caseIgnoreSubstringsMatch": "2.5.13.4",
    "caseExactMatch": "2.5.13.5",
    "caseExactOrderingMatch": "2.5.13.6",
    "caseExactSubstringsMatch": "2.5.13.7",
    "numericStringMatch": "2.5.13.8",
    "booleanMatch": "2.5.13.13",
    "integerMatch": "2.5.13.14",
    "integerOrderingMatch": "2.5.13.15",
    "octetStringMatch": "2.5.13.17",
    "generalizedTimeMatch": "2.5.13.27",
    "generalizedTimeOrderingMatch": "2.5.13.28",
    "caseExactIA5Match": "1.3.6.1.4.1.1466.109.114.1",
    "caseIgnoreIA5Match": "1.3.6.1.4.1.1466.109.114.2",
}
_RULES = {key.lower(): name for name, oid in _RULE_OIDS.items() for key in (name, oid)}


def translate(test: Element) -> str:
    """`test` is the child of a valid `filter`. Raises `Refused` or `Failed`."""
    text = _translate(test, 1)
    if text.count("(") > MAX_TERMS:
        raise Refused(Code.adminLimitExceeded, f"the filter has more than {MAX_TERMS} terms")
    return text


def _translate(test: Element, depth: int) -> str:
    if depth > MAX_DEPTH:
        raise Refused(Code.adminLimitExceeded, f"the filter is nested more than {MAX_DEPTH} deep")
    match kind := etree.QName(test).localname:
        case "and" | "or" | "not":
            parts = "".join(_translate(part, depth + 1) for part in test)
            if not parts:
                return _TRUE if kind == "and" else _FALSE
            return f"({_CONNECTIVES[kind]}{parts})"
        case "present":
            everything = type_of(test.get("name", "")) in ("objectclass", "2.5.4.0")
            return _TRUE if everything else f"({_name(test)}=*)"
        case "substrings":
            return _substrings(test)
        case "extensibleMatch":
            return _extensible(test)
        case "equalityMatch" if _name(test) == CERTIFICATE:
            return f"({CERTIFICATE}={escape(read_value(test[0]))})"
    return f"({_text_name(test)}{_OPERATORS[kind]}{_text(read_value(test[0]))})"


def _substrings(test: Element) -> str:
    name = _text_name(test)
    if len(test) == 0:
        raise Failed("malformedRequest", "substrings needs an initial, any or final part")
    parts = [(part.tag, _utf8(read_value(part))) for part in test]
    initial, middle, final = (
        [_text(value) for tag, value in parts if value and tag == DSML[kind]]
        for kind in ("initial", "any", "final")
    )
    return f"({name}={'*'.join([''.join(initial), *middle, ''.join(final)])})"


def _extensible(test: Element) -> str:
    """dnAttributes adds nothing: a DN consists of uid and dc, and neither is visible."""
    rule, named = test.get("matchingRule"), "name" in test.attrib
    if rule is None and not named:
        raise Failed("malformedRequest", "extensibleMatch needs a name or a matchingRule")
    assertion = f":={_text(read_value(test[0]))}"
    if rule is not None:
        if rule.lower() not in _RULES:
            raise Refused(Code.inappropriateMatching, "the matching rule is not supported")
        assertion = f":{_RULES[rule.lower()]}{assertion}"
    if named:
        return f"({_text_name(test)}{assertion})"
    # A_17748: without a name, the directory would try the hidden attributes too.
    return "(|" + "".join(f"({name}{assertion})" for name in TEXTS) + ")"


def _name(test: Element) -> str:
    # A_17748: a filter on a hidden attribute would spell its value out, one search at a time.
    if (name := visible_name(test.get("name", ""))) is None:
        raise Refused(Code.unwillingToPerform, "the filter names an attribute that is not offered")
    return name


def _text_name(test: Element) -> str:
    # A_17748: a search for a part of a certificate could be one for the Telematik-ID in it.
    if (name := _name(test)) == CERTIFICATE:
        raise Refused(Code.inappropriateMatching, "a certificate can only be present or equal")
    return name


def _utf8(value: bytes) -> bytes:
    try:
        value.decode()
    except UnicodeDecodeError:  # on which ldap3 would fail
        raise Failed("malformedRequest", "a part of substrings is not UTF-8") from None
    return value


def _text(value: bytes) -> str:
    if len(value) > MAX_TEXT:
        raise Refused(Code.adminLimitExceeded, f"a value is longer than {MAX_TEXT} bytes")
    return escape(value)
