"""HTTP Basic authentication with a mail account's credentials (A_21386, A_22414)."""

import base64

from twisted.cred.error import UnauthorizedLogin
from twisted.cred.portal import Portal

from kimfd.accounts.login import log_in
from kimfd.accounts.records import Account
from kimfd.web.messages import HTTPError, Request


def unauthorized(cause: str) -> HTTPError:
    return HTTPError(401, cause, {"WWW-Authenticate": 'Basic realm="KIM", charset="UTF-8"'})


async def basic_login(request: Request, portal: Portal) -> Account:
    scheme, _, encoded = (request.header("Authorization") or "").partition(" ")
    if scheme.lower() != "basic":
        raise unauthorized("Basic authentication is required")
    try:
        user, _, password = base64.b64decode(encoded.strip(), validate=True).partition(b":")
    except ValueError:
        raise unauthorized("the credentials are not base64") from None
    try:
        return await log_in(portal, user, password)
    except UnauthorizedLogin as error:
        raise unauthorized(str(error)) from None
