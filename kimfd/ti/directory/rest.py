"""The calls of I_Directory_Application_Maintenance for our own Fachdaten (A_2159)."""

import json
import re
from http import HTTPStatus
from urllib.parse import quote

from kimfd.fetch import Fetcher, FetchError, Response
from kimfd.ti.directory.errors import DirectoryRefused, DirectoryUnavailable, NoEntry
from kimfd.ti.directory.fachdaten import Fachdaten

MAX_ANSWER_SIZE = 4 * 2**20

_TRY_LATER = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
_ADDRESS_OR_ID = re.compile(r"\S*(@|[0-9]-)\S*")


class Maintenance:
    """Each call raises `NoEntry` for a 404, which may also mean that only our Fachdaten lack."""

    def __init__(self, fetcher: Fetcher, url: str, fad: str, timeout: float) -> None:
        self._fetcher = fetcher
        self._url = url
        self._fad = quote(fad, safe="")
        self._timeout = timeout

    async def read(self, telematik_id: str) -> Fachdaten:
        body = await self._call("GET", telematik_id, f"/{self._fad}")
        try:
            return Fachdaten.parse(body)
        except (ValueError, RecursionError):
            raise DirectoryUnavailable("the directory's answer is not Fachdaten") from None

    async def create(self, telematik_id: str, data: Fachdaten) -> None:
        # From interface 1.1.5 on there is no such parameter, and our certificate decides.
        await self._call("POST", telematik_id, f"?fad={self._fad}", data.serialize())

    async def replace(self, telematik_id: str, data: Fachdaten) -> None:
        await self._call("PUT", telematik_id, f"/{self._fad}", data.serialize())

    async def delete(self, telematik_id: str) -> None:
        await self._call("DELETE", telematik_id, f"/{self._fad}")

    async def _call(
        self, method: str, telematik_id: str, tail: str, body: bytes | None = None
    ) -> bytes:
        if not telematik_id.strip("."):  # No quoting makes a path segment of this.
            raise NoEntry
        entry = quote(telematik_id, safe="")
        url = f"{self._url}/DirectoryEntries/{entry}/KOM-LE_Fachdaten{tail}"
        headers = {"Accept": "application/json"}
        if body is not None:
            headers["Content-Type"] = "application/json"
        try:
            response = await self._fetcher.fetch(
                method,
                url,
                body=body,
                headers=headers,
                timeout=self._timeout,
                max_size=MAX_ANSWER_SIZE,
            )
        except FetchError as error:
            raise DirectoryUnavailable(f"no answer from the directory: {error}") from error
        _check(response, method, telematik_id)
        return response.body


def _check(response: Response, method: str, telematik_id: str) -> None:
    status = response.status
    if status in (HTTPStatus.OK, HTTPStatus.CREATED, HTTPStatus.NO_CONTENT):
        return
    if status == HTTPStatus.NOT_FOUND:
        raise NoEntry
    message = f"the directory answered {method} with {status}"
    if cause := _cause(response.body):
        words = cause.replace(telematik_id, "@").split()
        message += ": " + " ".join("[...]" if _ADDRESS_OR_ID.match(w) else w for w in words)
    refused = 400 <= status < 500 and status not in _TRY_LATER
    raise DirectoryRefused(message) if refused else DirectoryUnavailable(message)


def _cause(body: bytes) -> str:
    """Up to interface 1.1.5 the body is one fault; later it is a message with a list of them."""
    try:
        error = json.loads(body)
        faults = [error, *(error.get("errors") or ())]
        keys = ("message", "attributeName", "attributeError")
        return ": ".join(fault[key] for fault in faults for key in keys if fault.get(key))
    except (ValueError, TypeError, AttributeError, RecursionError):
        return ""
