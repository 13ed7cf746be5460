"""AccountMgmt on the wire: from requests to operations, and back."""

import base64
import re
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from typing import Any

import attrs

from kimfd.accountmanager.certificates import BadRequest, CertificateDesk
from kimfd.accountmanager.operations import Caller, Changes, Operations
from kimfd.accountmanager.registration import Application, Registration
from kimfd.accountmanager.tokens import BadToken, card_holder
from kimfd.accountmanager.versions import Version, decode_base64
from kimfd.accounts import passwords
from kimfd.accounts.absence import Absence
from kimfd.accounts.limits import DAYS_TO_LIVE, Limits
from kimfd.accounts.vouchers import MAX_REFERENCE_ID
from kimfd.pki.issuing import IssuerError
from kimfd.pki.verifier import ICertificateVerifier
from kimfd.ti.directory.errors import DirectoryError
from kimfd.web.document import Document
from kimfd.web.messages import HTTPError, Request, Response
from kimfd.web.rest import API, Route

MAX_ABSENCE_MESSAGE = 2048

_DONE = Response(204)


@attrs.frozen
class Management:
    version: Version
    operations: Operations
    registration: Registration
    desk: CertificateDesk
    verifier: ICertificateVerifier
    limits: Limits
    deregistered_retention: int

    def api(self) -> API:
        table: list[tuple[str, str, Callable[..., Awaitable[Response]]]] = [
            ("POST", "/account", self.register_account),
            ("GET", "/account/*", self.get_account),
            ("PUT", "/account/*", self.set_account),
            ("DELETE", "/account/*", self.deregister_account),
            ("POST", "/account/*/cert", self.create_cert),
            ("GET", "/account/*/OTP", self.get_otp),
            ("PUT", "/account/*/telematikID", self.set_tid),  # as the OpenAPI files have it
            ("POST", "/account/*/telematikID", self.set_tid),  # as the specification has it
            ("GET", "/account/*/outofoffice", self.get_out_of_office),
            ("PUT", "/account/*/outofoffice", self.update_out_of_office),
        ]
        if self.version.can_revoke:
            table.append(("PUT", "/account/*/revokeDeregistration", self.revoke_deregistration))
        routes = [Route(method, path, self._translated(handler)) for method, path, handler in table]
        return API(self.version.prefix, self.version.dialect, routes)

    async def register_account(self, request: Request) -> Response:
        card = await self._card(request)
        initial_password = self._secret(request, "iniPassword")
        body = await self._account_body(request)
        body.need("password", str)
        reference_id = body.get("referenceID", str)
        if not reference_id:
            raise HTTPError(401, "referenceID is missing")
        application = Application(
            telematik_id=card,
            reference_id=reference_id,
            initial_password=initial_password,
            username=body.need("username", str),
            changes=self._changes(body),
        )
        await self.registration.register(application)
        return _DONE

    async def get_account(self, request: Request, user: str) -> Response:
        async with self.operations.owned(await self._caller(request, user)) as account:
            limits, since = self.limits.of(account), account.deregistered_at
        return self._json(
            username=account.address.text,
            kimVersion=account.kim_version,
            regStat="registered" if account.registered else "deregistered",
            deregDate=None if since is None else since + self.deregistered_retention,
            dataTimeToLive=limits.days_to_live,
            maxMailSize=limits.max_mail_size,
            noVzdMailEntry=account.unlisted if self.version.since_153 else None,
        )

    async def set_account(self, request: Request, user: str) -> Response:
        caller = await self._caller(request, user)
        body = await self._account_body(request)
        if (named := body.get("username", str)) is not None and named.lower() != user.lower():
            raise HTTPError(400, "username cannot be changed")
        old_password = self._secret(request, "password")
        await self.operations.set_account(caller, self._changes(body), old_password)
        return _DONE

    async def deregister_account(self, request: Request, user: str) -> Response:
        await self.operations.deregister(await self._caller(request, user))
        return _DONE

    async def revoke_deregistration(self, request: Request, user: str) -> Response:
        await self.operations.revoke_deregistration(await self._caller(request, user))
        return _DONE

    async def create_cert(self, request: Request, user: str) -> Response:
        caller = await self._caller(request, user)
        body = await Document.of(request)
        name = body.need("commonName", str)
        read = body.get if self.version.since_153 else body.need  # A_18784
        encoded = read("certPassword", str)
        password = None if encoded is None else decode_base64("certPassword", encoded)
        async with self.operations.owned(caller) as account:
            if not account.registered:
                raise HTTPError(404, "the account is deregistered")
            file = await self.desk.create(account, name, password, suffix=self.version.name_suffix)
        return self._json(file=base64.b64encode(file).decode())

    async def get_otp(self, request: Request, user: str) -> Response:
        password = await self.operations.issue_otp(await self._caller(request, user))
        return self._json(**{self.version.otp_field: self.version.encode_secret(password)})

    async def set_tid(self, request: Request, user: str) -> Response:
        caller = await self._caller(request, user)
        await self.operations.move_to_card(caller, self._secret(request, "OTP"))
        return _DONE

    async def get_out_of_office(self, request: Request, user: str) -> Response:
        notice = await self.operations.get_absence(await self._caller(request, user))
        return self._json(
            startDate=_format_time(notice.starts_at),
            endDate=_format_time(notice.ends_at),
            message=notice.message,
            active=notice.active,
        )

    async def update_out_of_office(self, request: Request, user: str) -> Response:
        caller = await self._caller(request, user)
        body = await Document.of(request)
        message = body.get("message", str)
        if len(message or "") > MAX_ABSENCE_MESSAGE:
            raise HTTPError(400, f"message is longer than {MAX_ABSENCE_MESSAGE} characters")
        period = _time(body, "startDate"), _time(body, "endDate")
        await self.operations.set_absence(
            caller, Absence(body.get("active", bool), *period, message)
        )
        return _DONE

    def _translated(
        self, handler: Callable[..., Awaitable[Response]]
    ) -> Callable[..., Awaitable[Response]]:
        async def answer(request: Request, *segments: str) -> Response:
            try:
                return await handler(request, *segments)
            except HTTPError as error:
                status, cause = error.status, str(error)
            except BadRequest as error:
                status, cause = 400, str(error)
            except DirectoryError as error:
                status, cause = 502, f"the directory: {error}"
            except IssuerError as error:
                status, cause = 502, f"the certificate's issuer: {error}"
            status = self.version.statuses.get((handler.__name__, status), status)
            raise HTTPError(
                status, cause, {"WWW-Authenticate": "Bearer"} if status == 401 else None
            )

        return answer

    async def _card(self, request: Request) -> str:
        scheme, _, token = (request.header("Authorization") or "").partition(" ")
        if scheme.lower() != "bearer":
            raise HTTPError(401, "a Bearer token is required")
        now, lifetime = self.operations.clock.seconds(), self.operations.settings.token_lifetime
        try:
            return await card_holder(token.strip(), self.verifier, now, lifetime)
        except BadToken as error:
            raise HTTPError(401, f"the token is refused: {error}") from None

    async def _caller(self, request: Request, user: str) -> Caller:
        card = await self._card(request)
        return await self.operations.identify(card, user, self._secret(request, "password"))

    def _secret(self, request: Request, name: str) -> str:
        value = request.header(name)
        if value is None:
            raise HTTPError(401, f"the header {name} is missing")
        return self.version.decode_secret(name, passwords.decode(value.encode("latin-1")))

    async def _account_body(self, request: Request) -> Document:
        """A field that changes nothing must fit the schema too, unless it is marked readOnly."""
        body = await Document.of(request)
        if len(body.get("referenceID", str) or "") > MAX_REFERENCE_ID:
            raise HTTPError(400, f"referenceID is longer than {MAX_REFERENCE_ID} characters")
        if self.version.since_153:
            if body.get("regStat", str) not in (None, "registered", "deregistered"):
                raise HTTPError(400, "regStat must be registered or deregistered")
            if not -(2**63) <= (body.get("deregDate", int) or 0) < 2**63:
                raise HTTPError(400, "deregDate must fit into 64 bits")
        return body

    def _changes(self, body: Document) -> Changes:
        password, days = body.get("password", str), body.get("dataTimeToLive", int)
        if days is not None and days not in DAYS_TO_LIVE:
            raise HTTPError(400, "dataTimeToLive must be from 10 to 365 days")
        return Changes(
            password=None if password is None else self.version.decode_secret("password", password),
            kim_version=body.get("kimVersion", str),
            days_to_live=days,
            unlisted=body.get("noVzdMailEntry", bool) if self.version.since_153 else None,
        )

    def _json(self, **fields: Any) -> Response:
        return self.version.dialect.json(200, {n: v for n, v in fields.items() if v is not None})


def _time(body: Document, name: str) -> int | None:
    text = body.get(name, str)
    if text is None:
        return None
    try:
        # RFC 3339 allows small letters and a leap second.
        moment = datetime.fromisoformat(re.sub(r"(T\d\d:\d\d):60", r"\1:59", text.upper()))
        if moment.tzinfo is not None and moment.astimezone(UTC).year >= 1970:
            return int(moment.timestamp())
    except (ValueError, OverflowError):
        pass
    raise HTTPError(400, f"{name} must be a time from 1970 on, like 2027-07-20T17:30:00Z")


def _format_time(timestamp: int | None) -> str | None:
    if timestamp is None:
        return None
    return f"{datetime.fromtimestamp(timestamp, UTC):%Y-%m-%dT%H:%M:%SZ}"
