"""What the profile asks of the header fields, and which mails it exempts."""

import re
from collections.abc import Callable

import attrs

from kimfd.mail.headers import Headers
from kimfd.mail.profile.faults import Fault, Violation

# A_20650: the codes of client modules, those of their signature check, and vendors' own.
_CLIENT_ERROR = re.compile(r"400[1-9]|401[0-9]|4112|4115|4206|4253|4264|X[!-~]+")

# RFC 2045, 5.1. Values may hold more than tokens do, since boundaries often go unquoted.
_GAP = r"(?:[ \t]|\((?:[^()\\]|\\.)*\))*"
_WORD = r'[^\s;="()]+'
_VALUE = r'[^\s;"()]+|"(?:[^"\\]|\\.)*"'
_KEYWORD = re.compile(rf"{_GAP}({_WORD}){_GAP}")
_PARAMETER = re.compile(rf";{_GAP}(?:({_WORD}){_GAP}={_GAP}({_VALUE}){_GAP})?")


def _says(value: str, keyword: str, parameter: tuple[str, str] | None = None) -> bool:
    """Whether a value like "keyword; a=b; c=d" has that keyword, and that parameter just once."""
    value = value.lower()
    match = _KEYWORD.match(value)
    if match is None or match[1] != keyword:
        return False
    parameters = []
    while match.end() < len(value):
        match = _PARAMETER.match(value, match.end())
        if match is None:
            return False
        if match[1]:
            parameters.append((match[1], match[2].strip('"')))
    if parameter is None:
        return True
    # RFC 2231 lets "name*" stand for "name".
    rivals = [found for found in parameters if found[0].partition("*")[0] == parameter[0]]
    return rivals == [parameter]


@attrs.frozen
class _Rule:
    field: str
    fault: Fault
    expected: str
    allows: Callable[[str], bool]


# A_20771-01, in the order in which faults are reported.
_RULES = (
    _Rule("Subject", Fault.SUBJECT, "KOM-LE-Nachricht", lambda value: value == "KOM-LE-Nachricht"),
    _Rule(
        "X-KOM-LE-Version",
        Fault.VERSION,
        "1.0, 1.5 or 1.5+",
        lambda value: value in ("1.0", "1.5", "1.5+"),
    ),
    _Rule(
        "Content-Type",
        Fault.CONTENT_TYPE,
        "application/pkcs7-mime with smime-type=authenticated-enveloped-data",
        lambda value: _says(
            value, "application/pkcs7-mime", ("smime-type", "authenticated-enveloped-data")
        ),
    ),
    _Rule(
        "Content-Transfer-Encoding", Fault.PROFILE, "base64", lambda value: _says(value, "base64")
    ),
)


def check_fields(headers: Headers) -> Violation | None:
    """The first rule for encrypted mail that the header breaks."""
    for rule in _RULES:
        match headers.get_all(rule.field):
            case []:
                return Violation(rule.fault, f"the {rule.field} header is missing")
            case [_, _, *_]:
                return Violation(rule.fault, f"the {rule.field} header is repeated")
            case [value] if not rule.allows(value):
                return Violation(rule.fault, f"the {rule.field} header is not {rule.expected}")
    return None


def is_error_mail(headers: Headers) -> bool:
    """Whether a client module reports errors with this mail (A_20651-02), in one field each."""
    codes = headers.get_all("X-KIM-Fehlermeldung")
    return bool(codes) and all(map(_CLIENT_ERROR.fullmatch, codes)) and _is_unambiguous(headers)


def is_automatic(headers: Headers) -> bool:
    """Whether this is a delivery report (RFC 3464, 2) or an out-of-office reply (A_2278-01)."""
    content_type = headers.get("Content-Type") or ""
    is_report = _says(content_type, "multipart/report", ("report-type", "delivery-status"))
    is_reply = _says(headers.get("Auto-Submitted") or "", "auto-replied")
    return (is_report or is_reply) and _is_unambiguous(headers)


def _is_unambiguous(headers: Headers) -> bool:
    return all(len(headers.get_all(rule.field)) <= 1 for rule in _RULES)
