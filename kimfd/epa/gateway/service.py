"""The gateway proper: check each call against the session, pass it on, and watch the answer."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import ExitStack, suppress

import attrs
from twisted.logger import Logger

from kimfd import safexml
from kimfd.epa.gateway.backends import MAX_BODY, MAX_SOAP_ANSWER, Backend, whole
from kimfd.epa.gateway.routes import ROUTES, Component, Route
from kimfd.epa.gateway.sessions import IDLE_TIME, Effect, Session, Sessions, State
from kimfd.epa.gateway.settings import GatewaySettings
from kimfd.epa.soap.media import action_of
from kimfd.net.conversation import Timing
from kimfd.net.gate import VerifiedAddress
from kimfd.services import Threads
from kimfd.store.errors import StoreError
from kimfd.store.shared.service import Shared, Throttle
from kimfd.web.client import end_to_end
from kimfd.web.messages import (
    BodyFailed,
    Handler,
    HTTPError,
    Request,
    Response,
    Streamed,
    json_response,
)
from kimfd.web.server import HTTPServer, Site

log = Logger()

_MAX_DISCARDED = 2**20
_CLAIMS_OF_A_PROXY = ("session", "forwarded", "x-forwarded-", "x-real-ip")
_FAULT = "{http://www.w3.org/2003/05/soap-envelope}Body/{*}Fault"
_TOKENS = {
    Effect.AUTHENTICATES: "{*}Body//{*}RequestedSecurityToken/{*}Assertion",
    Effect.AUTHORIZES: "{*}Body/{*}GetAuthorizationKeyResponse/{*}AuthorizationAssertion",
}


class _NotNow(HTTPError):
    """A refusal that leaves the session as it is."""


class Gateway:
    """`pages` gives the handler for a path outside the session rules, if it is one."""

    def __init__(
        self,
        settings: GatewaySettings,
        backends: Mapping[Component, Backend],
        pages: Callable[[str], Handler | None],
        shared: Shared,
        threads: Threads,
        timing: Timing,
    ) -> None:
        self.sessions = Sessions(timing.clock)
        self._settings = settings
        self._backends = backends
        self._pages = pages
        self._threads = threads
        self._timing = timing
        self._requests = shared.throttle("requests", settings.requests_per_minute, 60)
        self._searches = shared.throttle("searches", settings.searches_per_minute, 60)

    def buildProtocol(self, addr: VerifiedAddress) -> HTTPServer:
        session = self.sessions.of(addr.tls_session)

        async def answer(request: Request) -> Response:
            return await self._answer(session, request)

        def keep_alive() -> float | None:
            return None if session.state is State.NEW else IDLE_TIME

        server = Site(answer, self._timing, _MAX_DISCARDED, keep_alive).buildProtocol(addr)
        session.connections.add(server)
        server.finished().addCallback(lambda _: self.sessions.release(session, server))
        return server

    async def _answer(self, session: Session, request: Request) -> Response:
        with ExitStack() as call:
            call.enter_context(session.calling())
            try:
                response, effect = await self._pass_on(session, request)
            except HTTPError as error:
                log.warn("gateway: {status} {cause}", status=error.status, cause=str(error))
                response = _refusal(error)
                effect = Effect.NONE if isinstance(error, _NotNow) else Effect.ENDS
                if effect is Effect.NONE and session.state is not State.NEW:
                    with suppress(HTTPError):  # an unread body would cost it its connection
                        await request.read(MAX_BODY)
            if effect is Effect.ENDS:
                session.end()
                return attrs.evolve(response, fields=[*response.fields, ("Connection", "close")])
            if isinstance(response.body, Streamed):
                return attrs.evolve(response, body=_watched(response.body, session, call.pop_all()))
            return response

    async def _pass_on(self, session: Session, request: Request) -> tuple[Response, Effect]:
        await _keep_to(self._requests, request.client.tcp.host)  # A_14016
        if pages := self._pages(request.path):
            return await pages(_for_backend(request, MAX_BODY)), Effect.NONE
        route, effect = _admit(session, request)
        if route.component is Component.DIRECTORY:
            await _keep_to(self._searches, request.client.tls_session.hex())  # A_14467
        asked_as = session.id
        if route.component is Component.DOCUMENTS:
            inner = _for_backend(request, self._settings.max_document_size)
            inner = attrs.evolve(inner, fields=[*inner.fields, ("session", asked_as)])  # A_14040
        else:
            inner = _for_backend(request, MAX_BODY)
        if route.actions is not None:  # the answer must stay readable for us
            inner = attrs.evolve(
                inner, fields=[f for f in inner.fields if f[0] != "accept-encoding"]
            )
        response = await self._backends[route.component].call(route.interface, inner)
        if response.status >= 400:  # A_15599
            return await whole(response), Effect.ENDS
        if route.actions is not None:
            response = await whole(response)
            effect = await self._threads.run(_effect_of, response, effect)
        if effect is not Effect.ENDS:
            session.apply(effect, asked_as)
        return response, effect


def _admit(session: Session, request: Request) -> tuple[Route, Effect]:
    route = ROUTES.get(request.path)
    if route is None:
        raise HTTPError(404, "there is no such interface")
    if request.method != route.method:
        raise HTTPError(405, "the method is not allowed here", {"Allow": route.method})
    if session.state < route.needs:
        raise HTTPError(403, f"the session is not {route.needs.name.lower()}")
    if route.actions is None:
        return route, Effect.NONE
    action = action_of(request) or ""
    if action not in route.actions:  # A_14416
        raise HTTPError(400, "the SOAP action is missing, or not one of this interface")
    return route, route.actions[action]


def _effect_of(response: Response, wanted: Effect) -> Effect:
    """A_14356, A_14357: a token must be seen to have been issued. It is not checked."""
    assert isinstance(response.body, bytes)
    if wanted not in _TOKENS and b"Fault" not in response.body:
        return wanted
    try:
        envelope = safexml.parse(response.body, max_size=MAX_SOAP_ANSWER)
    except safexml.BadXML:
        return Effect.ENDS if wanted in _TOKENS else wanted
    if envelope.find(_FAULT) is not None:
        return Effect.ENDS
    token = envelope.find(_TOKENS[wanted]) if wanted in _TOKENS else envelope
    issued = response.status == 200 and token is not None and bool(len(token) or token.text)
    return wanted if issued else Effect.ENDS


def _for_backend(request: Request, limit: int) -> Request:
    too_large = HTTPError(413, f"the body is larger than {limit} bytes")
    if (request.length or 0) > limit:
        raise too_large
    left = limit

    async def next_block() -> bytes:
        nonlocal left
        block = await request.next_block()
        left -= len(block)
        if left < 0:
            raise too_large
        return block

    fields = [f for f in end_to_end(request.fields) if not f[0].startswith(_CLAIMS_OF_A_PROXY)]
    return attrs.evolve(request, fields=fields, next_block=next_block)


def _watched(body: Streamed, session: Session, call: ExitStack) -> Streamed:
    """The call lasts until its answer has gone out, and a failure on the way ends the session."""

    async def blocks() -> AsyncIterator[bytes]:
        try:
            async for block in body.blocks:
                yield block
        except BodyFailed:
            session.end()
            raise

    def close() -> Awaitable[object]:
        call.close()
        return body.close()

    return Streamed(body.length, blocks(), close)


async def _keep_to(throttle: Throttle, key: str) -> None:
    try:
        wait = await throttle.wait(key)
    except StoreError as error:
        raise _NotNow(503, str(error), {"Retry-After": "10"}) from None
    if wait:
        raise _NotNow(429, "too many requests", {"Retry-After": str(wait)})


def _refusal(error: HTTPError) -> Response:
    # What is wrong behind the gateway is for the log, not for the internet.
    message = str(error) if error.status < 500 else "the record system is not available"
    response = json_response(error.status, {"message": message})
    return attrs.evolve(response, fields=[*response.fields, *error.headers.items()])
