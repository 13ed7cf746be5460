"""The schema of a request: both root elements, over our DSML types or over OASIS's."""

from pathlib import Path

from lxml import etree

from kimfd.epa.dsml.wire import DSML, REPLY_TO, WSDL
from kimfd.epa.settings import EPASettings
from kimfd.epa.soap.names import XSD
from kimfd.epa.soap.schemas import load_schema

_OURS = Path(__file__).with_name("search.xsd")
_OFFICIAL = "ext/DSMLv2.xsd"


def request_schema(settings: EPASettings) -> etree.XMLSchema:
    """gematik has no XSD with the root elements. Raises `SettingError` like `load_schema`."""
    load_schema(settings, _OURS, _OFFICIAL)  # An import that fails would not say why.
    types = _OURS if settings.schemas is None else settings.schemas / _OFFICIAL
    prefixes = {space.prefix: space.uri for space in (XSD, DSML)}
    schema = etree.Element(XSD["schema"], {"targetNamespace": WSDL.uri}, prefixes)
    schema.append(XSD("import", namespace=DSML.uri, schemaLocation=types.resolve().as_uri()))
    for root in REPLY_TO:
        name = etree.QName(root).localname
        schema.append(XSD("element", name=name, type=f"{DSML.prefix}:SearchRequest"))
    return etree.XMLSchema(schema)
