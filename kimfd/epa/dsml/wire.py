"""DSML's names, and its values in both directions (DSML 2.0, 5)."""

import base64
import re

from kimfd.epa.dsml.outcomes import Failed
from kimfd.epa.soap.names import XSD, XSI, Namespace
from kimfd.safexml import Element

DSML = Namespace("dsml", "urn:oasis:names:tc:DSML:2:0:core")
WSDL = Namespace("dsmlwsdl", "http://ws.gematik.de/phr/dsml/v2")

ACTION = f"{WSDL.uri}#dsmlRequest"

REPLY_TO = {
    WSDL["SearchRequest"]: WSDL["DSMLsearchResponse"],  # DSML.wsdl
    WSDL["searchRequest"]: WSDL["searchResponse"],  # the specification's examples (6.2.2.3)
}

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def is_set(element: Element, flag: str) -> bool:
    return element.get(flag, "").strip() in ("true", "1")


def read_value(element: Element) -> bytes:
    text = element.text or ""
    match element.get(XSI["type"], "string").strip().rpartition(":")[2]:
        case "anyURI":
            raise Failed("unresolvableURI", "values are not fetched from a URI")
        case "base64Binary":
            try:
                return base64.b64decode("".join(text.split()), validate=True)
            except ValueError:
                raise Failed("malformedRequest", "a binary value is not base64") from None
        case "string" | "DsmlValue":
            return text.encode()
    raise Failed("malformedRequest", "a value must be a string or base64Binary")


def write_value(element: Element, value: bytes, *, binary: bool) -> None:
    """What XML cannot carry as text is binary too. `XSD`'s prefix must be in scope."""
    text = value.decode(errors="replace")
    if binary or text.encode() != value or _NOT_XML.search(text):
        element.set(XSI["type"], f"{XSD.prefix}:base64Binary")
        text = base64.b64encode(value).decode()
    element.text = text
