"""Namespaces, and the spelling of elements and values in them."""

from datetime import UTC, datetime

import attrs
from lxml import etree

from kimfd.safexml import Element


@attrs.frozen
class Namespace:
    """`SOAP["Body"]` is a tag, and `SOAP("Body", child)` a new element."""

    prefix: str
    uri: str

    def __getitem__(self, name: str) -> str:
        return f"{{{self.uri}}}{name}"

    def __call__(
        self, name: str, /, *content: Element | str | None, **attributes: str | None
    ) -> Element:
        """`content` is a text or children. Whatever is None is left out."""
        given = {key: value for key, value in attributes.items() if value is not None}
        element = etree.Element(self[name], given, {self.prefix: self.uri})
        for part in content:
            if isinstance(part, str):
                element.text = part
            elif part is not None:
                element.append(part)
        return element


_WSS = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-"

SOAP = Namespace("soap", "http://www.w3.org/2003/05/soap-envelope")
WSA = Namespace("wsa", "http://www.w3.org/2005/08/addressing")
WSSE = Namespace("wsse", f"{_WSS}wssecurity-secext-1.0.xsd")
WSU = Namespace("wsu", f"{_WSS}wssecurity-utility-1.0.xsd")
WST = Namespace("wst", "http://docs.oasis-open.org/ws-sx/ws-trust/200512")
DS = Namespace("ds", "http://www.w3.org/2000/09/xmldsig#")
SAML = Namespace("saml2", "urn:oasis:names:tc:SAML:2.0:assertion")
XSD = Namespace("xsd", "http://www.w3.org/2001/XMLSchema")
XSI = Namespace("xsi", "http://www.w3.org/2001/XMLSchema-instance")
HL7 = Namespace("hl7", "urn:hl7-org:v3")
TEL = Namespace("tel", "http://ws.gematik.de/tel/error/v2.0")
PHR = Namespace("phr", "http://ws.gematik.de/fa/phr/v1.1")
PHREXT = Namespace("phrext", "http://ws.gematik.de/fa/phrext/v1.0")


def timestamp(seconds: int) -> str:
    """An xs:dateTime in UTC."""
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.000Z"


def only(parent: Element, path: str) -> Element | None:
    """The element at `path`. Two count as none, since two readers might not take the same."""
    found = parent.findall(path)
    return found[0] if len(found) == 1 else None


def text_of(parent: Element, path: str) -> str | None:
    """The text of the only element at `path`, without white space around it."""
    element = only(parent, path)
    return None if element is None or len(element) else (element.text or "").strip()
