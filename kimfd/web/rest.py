"""Routes and errors for gematik's REST interfaces."""

import re
import secrets
from collections.abc import Awaitable, Callable, Sequence
from urllib.parse import unquote

import attrs
from twisted.logger import Logger

from kimfd.accounts.hashing import Busy
from kimfd.net.stream import Interrupted, StreamClosed
from kimfd.store.errors import StoreError
from kimfd.web.messages import HTTPError, Request, Response, json_response

log = Logger()


@attrs.frozen
class Dialect:
    """How an edition of the interfaces writes JSON and errors."""

    content_type: str
    trace_ids: bool

    def json(self, status: int, content: object) -> Response:
        return json_response(status, content, self.content_type)


KIM_152 = Dialect("application/json", trace_ids=False)
KIM_153 = Dialect("application/json; charset=utf-8", trace_ids=True)


@attrs.frozen
class Route:
    """Each `*` in `path` stands for one segment, which `handler` gets after the request."""

    method: str
    path: str
    handler: Callable[..., Awaitable[Response]]

    def match(self, path: str) -> list[str] | None:
        pattern = re.escape(self.path).replace(r"\*", "([^/]+)")
        found = re.fullmatch(f"{pattern}/?", path)
        return [unquote(segment) for segment in found.groups()] if found else None


@attrs.frozen
class API:
    prefix: str
    dialect: Dialect
    routes: Sequence[Route]

    async def answer(self, request: Request) -> Response:
        try:
            return await self._dispatch(request)
        except HTTPError as error:
            return self._refusal(error)
        except Busy as error:
            return self._refusal(HTTPError(503, str(error), {"Retry-After": "5"}))
        except StoreError as error:
            log.error("The store failed: {cause}", cause=str(error))
            return self._refusal(HTTPError(500, "storage is unavailable, try again later"))
        except (StreamClosed, Interrupted):
            raise
        except Exception:
            log.failure("A request failed")
            return self._refusal(HTTPError(500, "internal error"))

    async def _dispatch(self, request: Request) -> Response:
        path = request.path.removeprefix(self.prefix)
        found = {r.method: (r, s) for r in self.routes if (s := r.match(path)) is not None}
        if not found:
            raise HTTPError(404, "there is no such operation")
        if request.method not in found:
            raise HTTPError(405, "the method is not allowed here", {"Allow": ", ".join(found)})
        route, segments = found[request.method]
        return await route.handler(request, *segments)

    def _refusal(self, error: HTTPError) -> Response:
        content, trace_id = {"message": str(error)}, secrets.token_hex(8)
        if self.dialect.trace_ids:
            content["traceId"] = trace_id
        log.warn(
            "{api}: {status} {cause} (trace {trace_id})",
            api=self.prefix or "HTTP",
            status=error.status,
            cause=str(error),
            trace_id=trace_id,
        )
        response = self.dialect.json(error.status, content)
        return attrs.evolve(response, fields=[*response.fields, *error.headers.items()])


@attrs.frozen
class Router:
    """A request goes to the first API under whose prefix it lies."""

    apis: Sequence[API]

    async def __call__(self, request: Request) -> Response:
        within = (api for api in self.apis if f"{request.path}/".startswith(f"{api.prefix}/"))
        return await next(within, API("", KIM_152, ())).answer(request)
