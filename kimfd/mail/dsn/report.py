"""The MIME form of a report (RFC 6522) and its machine-readable part (RFC 3464).

It is put together by hand because it is written inside a database transaction, and the `email`
package takes many times as long.
"""

import base64
import binascii
import email.header
import re
import uuid
from collections.abc import Sequence

from kimfd.dates import format_date
from kimfd.mail.dots import CRLF
from kimfd.mail.dsn import german
from kimfd.mail.dsn.outcome import Action, Outcome, clipped
from kimfd.mail.envelope import Envelope
from kimfd.mail.headers import Headers
from kimfd.mail.profile import Fault

MAX_LINE = 998  # RFC 5322, 2.1.1
MAX_PARAMETER = 500  # RFC 3461, 4.2
MAX_HOST = 255
MAX_DIAGNOSTIC = 400

_NOT_7BIT = re.compile(rb"[^ -~\t\r\n]")


def render_report(
    *,
    envelope: Envelope,
    headers: Headers,
    arrived_at: int,
    outcomes: Sequence[Outcome],
    host: str,
    postmaster: str,
    now: int,
    fault: Fault | None = None,
) -> bytes:
    """The report to the sender of a mail, as a 7-bit mail with CRLF line ends."""
    if envelope.sender is None:
        raise ValueError("RFC 3461, 5.2 forbids a report to the null sender")
    if not outcomes:
        raise ValueError("RFC 3464, 2.1 requires at least one recipient")
    # The boundary is random so that no quoted text can contain it.
    boundary = f"=_{uuid.uuid4().hex}"
    # There is no X-KOM-LE-Version: client modules would try to decrypt the report.
    header = _fields(
        ("From", postmaster),
        ("To", str(envelope.sender)),
        ("Subject", _encoded(german.subject(outcomes))),
        ("Date", format_date(now)),
        ("Message-ID", f"<{uuid.uuid4()}@{host}>"),
        ("In-Reply-To", headers.message_id),
        ("References", headers.message_id),
        ("Auto-Submitted", "auto-replied"),
        ("X-KIM-Fehlermeldung", fault.value if fault else None),
        ("MIME-Version", "1.0"),
        ("Content-Type", f'multipart/report; report-type=delivery-status; boundary="{boundary}"'),
    )
    text = german.explain(headers, arrived_at, outcomes, fault)
    status = [_message_block(envelope, arrived_at, host), *map(_recipient_block, outcomes)]
    parts = (
        _part("text/plain; charset=utf-8", text.replace("\n", "\r\n").encode()),
        _part("message/delivery-status", CRLF.join(status)),
        # A_21777: never any of the body, whatever RET asked for.
        _part("text/rfc822-headers", headers.raw),
    )
    delimiter = b"\r\n--" + boundary.encode()
    return header + b"".join(delimiter + CRLF + part for part in parts) + delimiter + b"--\r\n"


def _message_block(envelope: Envelope, arrived_at: int, host: str) -> bytes:
    """RFC 3464, 2.2."""
    return _fields(
        ("Original-Envelope-Id", clipped(envelope.envid, MAX_PARAMETER)),
        ("Reporting-MTA", f"dns; {host}"),
        ("Arrival-Date", format_date(arrived_at)),
    )


def _recipient_block(outcome: Outcome) -> bytes:
    """RFC 3464, 2.3."""
    remote_host = clipped(outcome.remote_host, MAX_HOST)
    diagnostic = clipped(outcome.diagnostic, MAX_DIAGNOSTIC)
    retry_until = outcome.retry_until if outcome.action is Action.DELAYED else None
    return _fields(
        ("Original-Recipient", clipped(outcome.recipient.orcpt, MAX_PARAMETER)),
        ("Final-Recipient", f"rfc822; {outcome.recipient.address}"),
        ("Action", outcome.action.value),
        ("Status", outcome.valid_status),
        ("Remote-MTA", remote_host and f"dns; {remote_host}"),
        ("Diagnostic-Code", diagnostic and f"smtp; {diagnostic}"),
        ("Will-Retry-Until", None if retry_until is None else format_date(retry_until)),
    )


def _fields(*fields: tuple[str, str | None]) -> bytes:
    """One line for each field that has a value."""
    lines = (clipped(f"{name}: {value}", MAX_LINE) for name, value in fields if value)
    return "".join(f"{line}\r\n" for line in lines).encode("ascii")


def _encoded(text: str) -> str:
    """RFC 2047."""
    return text if text.isascii() else email.header.Header(text, "utf-8").encode()


def _part(content_type: str, content: bytes) -> bytes:
    encoding = None
    if _NOT_7BIT.search(content) or max(map(len, content.split(CRLF))) > MAX_LINE:
        # RFC 6522, 4 allows even the quoted header to be encoded.
        encodings = {
            "quoted-printable": binascii.b2a_qp(content.replace(CRLF, b"\n")),
            "base64": base64.encodebytes(content),
        }
        encoding = min(encodings, key=lambda name: len(encodings[name]))
        content = encodings[encoding].replace(b"\n", CRLF)
    header = _fields(("Content-Type", content_type), ("Content-Transfer-Encoding", encoding))
    return header + CRLF + content
