"""What HTTP says about a SOAP message: its type, its charset and its action."""

import email.message
import re

from kimfd.web.messages import HTTPError, Request

MEDIA_TYPE = "application/soap+xml"

_MAX_CONTENT_TYPE = 1024
_DECLARED_ENCODING = re.compile(r"""\ufeff?<\?xml[^>]*?encoding\s*=\s*["']([^"']*)""")


def action_of(request: Request) -> str | None:
    """The `action` of Content-Type, else SOAPAction. Raises `HTTPError` if they disagree."""
    # gematik's iOS client sends only SOAP 1.1's header for some operations, and without quotes.
    header = (request.header("SOAPAction") or "").strip('"')
    actions = {*_parameters(_content_type(request), "action"), header} - {""}
    if len(actions) > 1:
        raise HTTPError(400, "the request names more than one SOAP action")
    return actions.pop() if actions else None


def check_content_type(request: Request) -> None:
    content_type = _content_type(request)
    if content_type.get_content_type() != MEDIA_TYPE:
        raise HTTPError(415, f"the content type must be {MEDIA_TYPE}")
    if any(charset.lower() != "utf-8" for charset in _parameters(content_type, "charset")):
        raise _not_utf8()


def check_encoding(data: bytes) -> None:
    """libxml2 would follow a byte order mark or a declaration, whatever Content-Type says."""
    try:
        text = data.decode()
    except UnicodeDecodeError:
        raise _not_utf8() from None
    declared = _DECLARED_ENCODING.match(text)
    if "\0" in text[:4] or (declared and declared[1].lower() != "utf-8"):
        raise _not_utf8()


def _content_type(request: Request) -> email.message.Message:
    value = request.header("Content-Type") or ""
    if len(value) > _MAX_CONTENT_TYPE:  # Splitting it can take quadratic time.
        raise HTTPError(400, f"Content-Type is longer than {_MAX_CONTENT_TYPE} bytes")
    if re.search(r"\*[0-9*]*\s*(=|;|$)", value):  # RFC 2231, which `email` would apply
        raise HTTPError(400, "Content-Type has a parameter in the syntax of mail")
    header = email.message.Message()
    header["Content-Type"] = value
    return header


def _parameters(content_type: email.message.Message, name: str) -> list[str]:
    return [value for key, value in content_type.get_params([]) if key.lower() == name]


def _not_utf8() -> HTTPError:
    return HTTPError(415, "the charset must be UTF-8")
