"""Take a request's envelope apart, and put a reply's together."""

import uuid

import attrs
from lxml import etree

from kimfd import safexml
from kimfd.epa.soap.faults import Blame, Fault
from kimfd.epa.soap.names import SOAP, WSA, WSSE, only, text_of
from kimfd.safexml import BadXML, Element

_ANONYMOUS = f"{WSA.uri}/anonymous"
_MAX_MESSAGE_ID = 256

_ADDRESSING = {WSA[name] for name in ("Action", "MessageID", "To", "From", "ReplyTo", "FaultTo")}
_UNDERSTOOD = {*_ADDRESSING, WSSE["Security"]}
_OUR_ROLES = {f"{SOAP.uri}/role/next", f"{SOAP.uri}/role/ultimateReceiver", ""}


class Invalid(Exception):
    """The request is not what the interface describes. The cause does not quote it."""


@attrs.frozen
class Message:
    """A request as it came. Nobody has vouched for any of it yet."""

    envelope: Element
    header: Element
    """An empty one if the request has none."""
    body: Element
    """The child of soap:Body."""

    @property
    def security(self) -> Element | None:
        return only(self.header, WSSE["Security"])


@attrs.frozen
class Addressing:
    """The request uses WS-Addressing, so its reply does too."""

    message_id: str | None

    def reply_header(self, action: str) -> Element:
        return SOAP(
            "Header",
            WSA("Action", action),
            WSA("MessageID", uuid.uuid4().urn),
            WSA("To", _ANONYMOUS),
            WSA("RelatesTo", self.message_id) if self.message_id else None,
        )


def read(data: bytes, max_nodes: int) -> Message:
    try:
        envelope = safexml.parse(data, max_size=len(data), max_nodes=max_nodes)
    except BadXML:
        raise Invalid("the XML is malformed, has a DTD, or breaks a limit") from None
    if envelope.tag != SOAP["Envelope"]:
        raise Fault("the root is not a SOAP 1.2 envelope", Blame.VERSION_MISMATCH, status=400)
    if [part.tag for part in envelope] not in ([SOAP["Body"]], [SOAP["Header"], SOAP["Body"]]):
        raise Invalid("the envelope must hold one body, after at most one header")
    if len(envelope[-1]) != 1:
        raise Invalid("the body must hold one element")
    return Message(envelope, envelope[0] if len(envelope) == 2 else SOAP("Header"), envelope[-1][0])


def addressing_of(message: Message) -> Addressing | None:
    if not any(block.tag in _ADDRESSING for block in message.header):
        return None
    message_id = text_of(message.header, WSA["MessageID"])
    if len(message_id or "") > _MAX_MESSAGE_ID:
        raise Invalid(f"the MessageID is longer than {_MAX_MESSAGE_ID} characters")
    return Addressing(message_id)


def check_header(message: Message, action: str) -> None:
    for block in message.header:
        # SOAP 1.2 part 1, 5.2.3
        mandatory = block.get(SOAP["mustUnderstand"], "0").strip() not in ("0", "false")
        for_us = block.get(SOAP["role"], "").strip() in _OUR_ROLES
        if mandatory and for_us and block.tag not in _UNDERSTOOD:
            raise Fault("a mandatory header is not understood", Blame.MUST_UNDERSTAND)
    # The gateway goes by HTTP's action, so the envelope must not say something else.
    if any((given.text or "").strip() != action for given in message.header.findall(WSA["Action"])):
        raise _bad_addressing("the Action header is not the action that HTTP names")
    for recipient in message.header.iterchildren(WSA["ReplyTo"], WSA["FaultTo"]):
        if text_of(recipient, WSA["Address"]) != _ANONYMOUS:
            raise _bad_addressing("a reply can only go back over the same connection")


def write(content: Element, header: Element | None) -> bytes:
    envelope = SOAP("Envelope", header, SOAP("Body", content))
    return etree.tostring(envelope, encoding="UTF-8")


def _bad_addressing(reason: str) -> Fault:
    return Fault(reason, subcode=(WSA, "InvalidAddressingHeader"))
