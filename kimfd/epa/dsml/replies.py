"""Write the searchResponse or errorResponse to a request (A_14419)."""

from lxml import etree

from kimfd.epa.dsml.attributes import CERTIFICATE
from kimfd.epa.dsml.outcomes import Failed, Found
from kimfd.epa.dsml.wire import DSML, REPLY_TO, WSDL, write_value
from kimfd.epa.soap.names import XSD, XSI
from kimfd.safexml import Element
from kimfd.ti.directory.query import Entry

_PREFIXES = {space.prefix: space.uri for space in (WSDL, DSML, XSD, XSI)}


def search_response(request: Element, found: Found) -> Element:
    reply, response = _reply(request, "searchResponse")
    for entry in found.entries:
        _add_entry(response, entry)
    code = DSML("resultCode", code=str(found.code.value), descr=found.code.name)
    message = DSML("errorMessage", found.message) if found.message else None
    response.append(DSML("searchResultDone", code, message, requestID=request.get("requestID")))
    return reply


def error_response(request: Element, failure: Failed) -> Element:
    reply, response = _reply(request, "errorResponse")
    response.set("type", failure.kind)
    response.append(DSML("message", str(failure)))
    return reply


def _reply(request: Element, kind: str) -> tuple[Element, Element]:
    reply = etree.Element(REPLY_TO[str(request.tag)], nsmap=_PREFIXES)
    response = etree.SubElement(reply, kind)  # DSML.wsdl gives it no namespace.
    if (request_id := request.get("requestID")) is not None:
        response.set("requestID", request_id)
    return reply, response


def _add_entry(response: Element, entry: Entry) -> None:
    element = etree.SubElement(response, DSML["searchResultEntry"], dn=entry.dn)
    for name, values in entry.attributes.items():
        attr = etree.SubElement(element, DSML["attr"], name=name)
        for value in values:
            write_value(etree.SubElement(attr, DSML["value"]), value, binary=name == CERTIFICATE)
