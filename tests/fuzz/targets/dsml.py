"""DSML filters: what reaches the directory is made of visible names and escaped values only."""

import random
import re
from types import SimpleNamespace

from ldap3.operation.search import compile_filter, filter_to_string, parse_filter

from kimfd import safexml
from kimfd.epa.dsml.attributes import CERTIFICATE, TEXTS, VISIBLE
from kimfd.epa.dsml.filters import MAX_DEPTH, MAX_TERMS
from kimfd.epa.dsml.outcomes import Failed, Refused
from kimfd.epa.dsml.requests import read_search
from kimfd.epa.dsml.schema import request_schema
from tests.fuzz.inputs import is_one_line
from tests.support.dsml import ANYTHING, element, group, match, request, substrings

WATCHED = tuple(
    f"kimfd.epa.dsml.{name}" for name in ("filters", "requests", "attributes", "places", "wire")
)
WORDS = (
    *(b"<not>", b"</not>", b"<and/>", b"<or/>", b"<any/>", b"telematikID", b";binary", b"&#10;"),
    *(b"xsd:anyURI", b"*)(uid=*", b"<![CDATA[", b"]]>", b"<!---->", b"-0", b"+", b"2.5.4.36"),
)
OUTCOMES = {"invalid", "refused", "translated"}

_SCHEMA = request_schema(SimpleNamespace(schemas=None))
_START, _END = re.split(b"<w:SearchRequest .*</w:SearchRequest>", request())
_VALUE = r"(?:\\[0-9a-f]{2})*"
_TERM = re.compile(
    rf"\((?:objectClass=\*|{CERTIFICATE}=(?:\*|{_VALUE})|(?:{'|'.join(TEXTS)})"
    rf"(?:=(?:{_VALUE}\*)*|[<>~]=|(?::[A-Za-z5]+Match)?:=){_VALUE})\)"
)
_NAMES = (*VISIBLE, "SN;x", "2.5.4.36", "objectClass", "uid", "telematikID")
_TEXTS = ("", " ", "a", "*", ")(uid=*", "\\", ">=", ":=", "ä", b"\0\xff", "x" * 1025)


def seeds():
    tests = [
        group("and", match("sn", "a*"), group("not", group("or", ANYTHING, group("and")))),
        substrings("cn", ("initial", "a"), ("any", b"\0"), ("final", "c")),
        match(None, "a", "extensibleMatch", matchingRule="2.5.13.2", dnAttributes="true"),
        match(CERTIFICATE, b"\x30\0"),
        match("telematikID", "1", "greaterOrEqual"),
        "<what/>",
    ]
    control = element("control", type="1.2", criticality="false")
    whole = [request(test) for test in tests]
    whole.append(
        request(
            select=["gn", "1.1"],
            controls=control,
            dn="uid=a, dc=data,dc=vzd",
            sizeLimit="007",
            timeLimit=3,
            typesOnly=1,
        )
    )
    return [b"\0" + each[len(_START) : -len(_END)] for each in whole] + [b"\1a", b"\1b"]


def check(data):
    # Few changed bytes leave XML valid, so some input only seeds a generator.
    grown = data[:1] == b"\1"
    document = request(_grow(random.Random(data))) if grown else _START + data[1:] + _END
    try:
        bodies = safexml.parse(document, max_size=64 * 1024).findall("*/*")
        for body in bodies:
            safexml.validate(body, _SCHEMA)
        if not bodies or "earchRequest" not in bodies[0].tag:
            return "invalid"
        search = read_search(bodies[0])
    except safexml.BadXML:
        return "invalid"
    except (Refused, Failed) as error:
        assert is_one_line(str(error))
        return "refused"
    shape, depth = _TERM.sub("t", search.filter), 0
    while shape != "t":
        shape, depth = re.sub(r"\((?:[&|]t+|!t)\)", "t", shape), depth + 1
        assert depth <= MAX_DEPTH, search.filter
    assert search.filter.count("(") <= MAX_TERMS
    parsed = parse_filter(search.filter, None, False, False, None, False)
    filter_to_string(compile_filter(parsed.elements[0]))  # as ldap3 does with each request
    assert set(search.attributes) <= set(VISIBLE)
    assert 0 <= search.limits.entries < 2**31 and 0 <= search.limits.seconds < 2**31
    assert search.base is None or re.fullmatch(r"[\w.-]*", search.base.uid or "", re.A)
    return "translated"


def _grow(chance, depth=0):
    name, text = chance.choice(_NAMES), chance.choice(_TEXTS)
    match chance.randrange(7 if depth < 4 else 4):
        case 0:
            return element("present", name=name)
        case 1:
            kinds = ("equalityMatch", "greaterOrEqual", "lessOrEqual", "approxMatch")
            return match(name, text, chance.choice(kinds))
        case 2:
            kinds = [kind for kind in ("initial", "any", "any", "final") if chance.randrange(2)]
            return substrings(name, *((kind, chance.choice(_TEXTS)) for kind in kinds))
        case 3:
            rule = chance.choice([None, "caseExactMatch", "2.5.13.17", "x"])
            return match(chance.choice([name, None]), text, "extensibleMatch", matchingRule=rule)
        case 4:
            count = chance.choice([1, 1, 2, MAX_DEPTH - 1])
            return "<not>" * count + _grow(chance, depth + 1) + "</not>" * count
    parts = [_grow(chance, depth + 1) for _ in range(chance.randrange(4))]
    return group(chance.choice(["and", "or"]), *parts)
