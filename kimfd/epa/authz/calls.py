"""A request's parameters as values. Its body has passed the schema."""

import base64
import re
from datetime import date

import attrs

from kimfd.epa.authz.errors import SYNTAX_ERROR, Refusal
from kimfd.epa.authz.keys import AuthorizationType, Key
from kimfd.epa.devices import names
from kimfd.epa.saml.claims import Claims
from kimfd.epa.soap.names import PHR, Namespace, text_of
from kimfd.safexml import Element

PHRS = Namespace("phrs", "http://ws.gematik.de/fd/phrs/AuthorizationService/v1.1")

# The schema bounds neither.
MAX_ACTOR_ID = 128
MAX_ALGORITHM = 256


@attrs.frozen(repr=False)
class DeviceID:
    value: bytes
    name: str


@attrs.frozen(repr=False)
class Call:
    """A call that concerns one record."""

    caller: Claims
    kvnr: str
    community: str | None
    device: DeviceID | None
    """None on the TI interfaces, where only connectors call."""
    body: Element
    now: int

    @property
    def key(self) -> Key:
        element = _child(self.body, PHRS["AuthorizationKey"])
        container = _child(element, PHRS["EncryptedKeyContainer"])
        return Key(
            _bounded(element.get("actorID", ""), MAX_ACTOR_ID),
            _date(element.get("validTo", "")),
            element.get("DisplayName"),
            AuthorizationType(element.findtext(PHRS["AuthorizationType"], "")),
            _bounded(container.get("algorithm", ""), MAX_ALGORITHM),
            container.findtext(PHRS["AssociatedData"], ""),
            _bytes(container.findtext(PHRS["Ciphertext"], "")),
        )

    @property
    def actor_id(self) -> str:
        return _bounded(self.text("ActorID"), MAX_ACTOR_ID)

    def text(self, parameter: str) -> str:
        return self.body.findtext(PHRS[parameter], "")


def read(body: Element, caller: Claims, now: int, *, with_device: bool) -> Call:
    record = _child(body, PHRS["RecordIdentifier"])
    kvnr = kvnr_in(record, PHR["InsurantId"])
    community = text_of(record, PHR["HomeCommunityId"]) or None
    return Call(caller, kvnr, community, _device(body) if with_device else None, body, now)


def kvnr_in(parent: Element, tag: str) -> str:
    return _child(parent, tag).get("extension", "")


def _device(body: Element) -> DeviceID:
    element = _child(body, PHRS["DeviceID"])
    name = names.clean(element.get("DisplayName", "")) or names.UNNAMED
    return DeviceID(_bytes(element.findtext(PHR["Device"], "")), name)


def _child(parent: Element, tag: str) -> Element:
    # The TI's and the insurant's operations share elements, so the schema demands too little.
    child = parent.find(tag)
    if child is None:
        raise Refusal(SYNTAX_ERROR, f"{tag} is missing")
    return child


def _bounded(text: str, limit: int) -> str:
    if len(text) > limit:
        raise Refusal(SYNTAX_ERROR, f"a parameter is longer than {limit} characters")
    return text


def _bytes(text: str) -> bytes:
    try:
        return base64.b64decode("".join(text.split()), validate=True)
    except ValueError:
        raise Refusal(SYNTAX_ERROR, "a parameter is not base64") from None


def _date(text: str) -> date:
    """Any time zone is dropped, since days count as they do in Germany."""
    day = re.match(r"\d{4}-\d\d-\d\d", text.strip())
    if day is None:
        raise Refusal(SYNTAX_ERROR, "validTo is not in the years 1 to 9999")
    return date.fromisoformat(day[0])
