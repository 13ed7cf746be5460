"""Who may use the admin port."""

import base64
import hmac
import ipaddress
import re
from pathlib import Path

from kimfd import text
from kimfd.files import read_small
from kimfd.settings import SettingError
from kimfd.web.messages import HTTPError, Request

_TOKEN = re.compile(r"[!-~]{32,1024}")
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([^:]+))(?::[0-9]+)?")


def read_token(file: Path) -> bytes:
    try:
        token = text.decode(read_small(file)).strip()
    except OSError as error:
        raise SettingError("token_file", f"{file} cannot be read: {error.strerror}") from None
    if not _TOKEN.fullmatch(token):
        wanted = "one word of at least 32 characters, ASCII and at most 1024"
        raise SettingError("token_file", f"must hold {wanted}; try `openssl rand -hex 32`")
    return token.encode()


def admit(request: Request, token: bytes | None) -> None:
    """Raises `HTTPError`."""
    if _comes_from_another_site(request):
        raise HTTPError(403, "the request comes from another site")
    if token is None:
        # A site that points its own name at 127.0.0.1 is no other site to the browser.
        if not _is_local(request.header("Host") or "localhost"):
            raise HTTPError(403, "without admin.token_file, use the name localhost or 127.0.0.1")
    elif not hmac.compare_digest(_shown_token(request), token):
        challenge = {"WWW-Authenticate": 'Basic realm="kimfd: any name, and the token as password"'}
        raise HTTPError(401, "the token is missing or wrong", challenge)


def _comes_from_another_site(request: Request) -> bool:
    """Following a link is harmless: no GET changes anything, and the other site sees nothing."""
    follows_link = request.method == "GET" and request.header("Sec-Fetch-Dest") == "document"
    return (
        request.header("Sec-Fetch-Site") not in (None, "none", "same-origin") and not follows_link
    )


def _is_local(authority: str) -> bool:
    match = _AUTHORITY.fullmatch(authority.lower())
    name = (match[1] or match[2]) if match else ""
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"


def _shown_token(request: Request) -> bytes:
    """Browsers use Basic, and not a cookie, which they would show to all ports of the host."""
    scheme, _, value = (request.header("Authorization") or "").partition(" ")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(value.strip(), validate=True).partition(b":")[2]
        except ValueError:
            return b""
    return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""
