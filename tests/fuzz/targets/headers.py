"""Headers, senders and dates: against reading line by line, and against the `email` package."""

import email.utils
import re

from kimfd.accounts.address import Address, Domains
from kimfd.dates import format_date, parse_date
from kimfd.mail.dots import normalise_line_ends
from kimfd.mail.envelope import Envelope
from kimfd.mail.headers import Headers
from kimfd.mail.profile import ProfileCheck
from kimfd.mail.sender import forged_sender
from tests.fuzz.inputs import however_cut, is_one_line, run_of, stretched
from tests.support.mails import error_mail, kim_mail

WATCHED = (
    *("kimfd.mail.headers", "kimfd.mail.sender", "kimfd.dates"),
    *("kimfd.mail.profile.check", "kimfd.mail.profile.fields"),
)
WORDS = (
    *(b"\r\n ", b"\r\n\r\n", b"\r\nSender: ", b"\r\nReply-To: ", b"=?utf-8?q?a?=", b"(a)", b'"a"'),
    *(b"<eve@a.kim.telematik>", b"g:;", b"MESZ", b"GMT+01:00", b"9999", b":60", run_of(b"(", 960)),
)
OUTCOMES = {"passed", "forged", "refused", "date", "no date"}

_SENDER = "al@a.kim.telematik"
_ENVELOPE = Envelope(Address(_SENDER))
_DOMAINS = Domains(frozenset())
_PLAIN_DATE = re.compile(r"(\w{3}, )?\d\d? [A-Z][a-z]{2} [2-9]\d{3} \d\d:\d\d:\d\d [+-]\d{4}", re.A)


def seeds():
    dates = ["Mon, 15 Aug 2027 15:52:01 +0200", "Do., 5 März 26 9:03 MEZ (a (b))", "never"]
    fields = {"Expires": dates[0], "Reply-To": f'g: "A, b" <{_SENDER}> (c);'}
    report = b"From: x\r\nContent-Type: multipart/report; report-type=delivery-status\r\n\r\n"
    whole = [
        kim_mail(_SENDER, _SENDER, size=1, headers=fields),
        error_mail(b"", sender=f"=?utf-8?q?Al?= (x) <{_SENDER}>"),
        report,
        b"Auto-Submitted: auto-replied (a)\nX: " + run_of(b"x", 2048) + b"\r\n\r\n",
    ]
    return [b"\0" + mail for mail in whole] + [b"\1" + date.encode() for date in dates]


def check(data):
    if data[:1] == b"\1":
        return _check_date(data[1:].decode(errors="replace"))
    raw = stretched(data[1:])
    _check_fields(raw)
    violation, headers = however_cut(_judge, normalise_line_ends(raw))
    _check_date(headers.get("Expires") or "")
    assert headers.message_id is None or re.fullmatch("<[!-~]+>", headers.message_id)
    cause = forged_sender(_ENVELOPE, headers, _DOMAINS)
    assert is_one_line(cause or "") and is_one_line(violation.cause if violation else "")
    if cause is None:
        _check_sender(headers)
    return "refused" if violation else "forged" if cause else "passed"


def _judge(blocks):
    profile = ProfileCheck(
        max_size=9000, max_header_size=2048, from_provider=True, null_sender=True
    )
    for block in blocks:
        profile.feed(block)
    return profile.finish(), profile.headers


def _check_fields(raw):
    lines, fields = [], []
    for line in raw.splitlines():
        if lines and line[:1] in (b" ", b"\t"):
            fields[-1] += line
        elif re.match(rb"[!-9;-~]+[ \t]*:", line):
            fields.append(line)
        else:
            break
        lines.append(line + b"\r\n")
    headers = Headers.parse(raw)
    assert headers.raw == b"".join(lines)
    assert Headers.parse(headers.raw) == headers
    expected = {}
    for field in fields:
        name, _, value = field.partition(b":")
        expected.setdefault(name.decode().strip().lower(), []).append(value.strip(b" \t"))
    for name, values in expected.items():
        for found, value in zip(headers.get_all(name), values, strict=True):
            assert found in (value.decode(errors="replace"), value.decode("latin-1"))


def _check_sender(headers):
    """Another reader finds no other KIM address in what we let pass."""
    for value in headers.get_all("From") + headers.get_all("Sender"):
        if len(value) < 400:  # the other reader recurses
            for _, address in email.utils.getaddresses([value]):
                if re.fullmatch(r"[\w.-]+@[\w.-]+\.kim\.telematik", address, re.A | re.I):
                    assert address.lower() == _SENDER, value


def _check_date(text):
    moment = parse_date(text)
    if moment is None:
        return "no date"
    if _PLAIN_DATE.fullmatch(text) and (other := email.utils.parsedate_tz(text)):
        assert email.utils.mktime_tz(other) == moment
    if 0 <= moment < 253_402_300_800:  # the year 10000
        assert parse_date(format_date(moment)) == moment
    return "date"
