"""The pages on which the owner of a record activates and manages devices.

Nobody logs in here. The random value in a mailed link is the whole proof, and only a POST changes
anything, since mail scanners open links.
"""

import re
from collections.abc import Mapping
from typing import TypeVar

from twisted.internet.defer import Deferred
from twisted.logger import Logger

from kimfd.dates import german_time
from kimfd.epa.devices import links, names, registry
from kimfd.epa.devices.forms import read_form
from kimfd.epa.devices.links import MANAGEMENT_PATH, Activation, Permit
from kimfd.epa.devices.registry import Device
from kimfd.epa.devices.service import PERMIT_PAUSE, PERMIT_TIME, Devices
from kimfd.epa.system import System
from kimfd.net.stream import Interrupted, StreamClosed
from kimfd.store.errors import StoreError
from kimfd.store.sql import Transaction
from kimfd.web.messages import HTTPError, Request, Response
from kimfd.web.pages import Renderer

Link = TypeVar("Link", Activation, Permit)

log = Logger()

MAX_WAITING_REQUESTS = 100

_PATH = re.compile(
    rf"/(?P<activation>{links.VALUE})|{MANAGEMENT_PATH}(?:/(?P<permit>[A-Za-z0-9_-]+)?)?"
)
_METHODS = ("GET", "HEAD", "POST")


def is_page(path: str) -> bool:
    return _PATH.fullmatch(path) is not None


class DevicePages:
    def __init__(self, system: System, devices: Devices) -> None:
        self._database = system.database
        self._now = system.now
        self._devices = devices
        self._render = Renderer(
            "kimfd.epa.devices",
            {"time": german_time},
            settings=system.settings,
            management_path=MANAGEMENT_PATH,
            max_name_length=names.MAX_LENGTH,
        )
        self._waiting_requests = 0

    async def __call__(self, request: Request) -> Response:
        try:
            return await self._dispatch(request)
        except HTTPError as error:
            return self._render.page("error", error.status, list(error.headers.items()))
        except StoreError as error:
            log.error("The store failed: {cause}", cause=str(error))
            return self._render.page("error", 503)
        except (StreamClosed, Interrupted):
            raise
        except Exception:
            log.failure("A device page failed")
            return self._render.page("error", 500)

    async def _dispatch(self, request: Request) -> Response:
        path = _PATH.fullmatch(request.path)
        if path is None:
            raise HTTPError(404, "there is no such page")
        if request.method not in _METHODS:
            raise HTTPError(405, "the method is not allowed", {"Allow": ", ".join(_METHODS)})
        form = await read_form(request) if request.method == "POST" else None
        if path["activation"]:
            return await self._activation_page(path["activation"], form)
        if not path["permit"]:
            return self._request_page(form)
        if form is None:
            return await self._devices_page(path["permit"], request.query)
        return await self._change(path["permit"], form)

    async def _activation_page(self, value: str, form: Mapping[str, str] | None) -> Response:
        now = self._now()
        activation = _working(await self._database.read(lambda t: links.activation(t, value, now)))
        if form is None:
            return self._render.page("activation", activation=activation)  # A_14520
        match form.get("action"):
            case "confirm":
                decide, template = self._devices.confirm, "activated"
            case "decline":
                decide, template = links.take_activation, "declined"
            case _:
                raise HTTPError(400, "the form has no known action")
        _working(await self._database.write(lambda tx: decide(tx, value, now)))
        return self._render.page(template, activation=activation)

    def _request_page(self, form: Mapping[str, str] | None) -> Response:
        if form is None:
            return self._render.page("request", typed="")
        typed = form.get("kvnr", "")
        kvnr = "".join(typed.split()).upper()
        if not re.fullmatch(r"[A-Z][0-9]{9}", kvnr):
            return self._render.page("request", 400, typed=names.clean(typed))
        if self._waiting_requests >= MAX_WAITING_REQUESTS:
            raise HTTPError(503, "too many requests are waiting", {"Retry-After": "10"})
        # Not awaited: the time that a commit takes would show that the record exists.
        Deferred.fromCoroutine(self._mail_permit(kvnr))
        return self._render.page("requested", minutes=PERMIT_TIME // 60, pause=PERMIT_PAUSE // 60)

    async def _mail_permit(self, kvnr: str) -> None:
        self._waiting_requests += 1
        with log.failuresHandled("A link to the device page could not be queued"):
            await self._database.write(lambda tx: self._devices.mail_permit(tx, kvnr, self._now()))
        self._waiting_requests -= 1

    async def _devices_page(self, value: str, outcome: str) -> Response:
        now = self._now()

        def read(tx: Transaction) -> tuple[Permit, list[Device]]:
            permit = _working(links.permit(tx, value, now))
            return permit, self._devices.listing(tx, permit.kvnr, now)

        permit, devices = await self._database.read(read)
        return self._render.page("devices", permit=permit, devices=devices, outcome=outcome)

    async def _change(self, value: str, form: Mapping[str, str]) -> Response:
        now = self._now()
        # A guessed link does not get as far as the one writer.
        permit = _working(await self._database.read(lambda tx: links.permit(tx, value, now)))
        if form.get("action") == "end":
            await self._database.write(lambda tx: links.end_permits(tx, permit.kvnr))
            return self._render.page("ended")
        outcome = await self._database.write(lambda tx: self._apply(tx, value, form, now))
        return self._render.redirect(f"{MANAGEMENT_PATH}/{value}?{outcome}")

    def _apply(self, tx: Transaction, value: str, form: Mapping[str, str], now: int) -> str:
        """A_14364. The result names the notice that the next page shows."""
        kvnr = _working(links.permit(tx, value, now)).kvnr
        device = registry.find(tx, kvnr, form.get("device", ""), now)
        if device is None:
            return "missing"
        match action := form.get("action", ""):
            case "lock" | "unlock":
                self._devices.set_locked(tx, kvnr, device, action == "lock", now)
            case "rename":
                if not (name := names.clean(form.get("name", ""))):
                    return "nameless"
                self._devices.rename(tx, kvnr, device, name, now)
            case "remove":
                self._devices.remove(tx, kvnr, device, now)
            case _:
                raise HTTPError(400, "the form has no known action")
        return action


def _working(found: Link | None) -> Link:
    if found is None:
        raise HTTPError(404, "the link is unknown, used or expired")
    return found
