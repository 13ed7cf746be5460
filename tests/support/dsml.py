"""DSML searches as an app writes them, and the directory proxy's handler to put them to."""

import base64
import functools
from xml.sax.saxutils import escape, quoteattr

import attrs
from lxml import etree
from twisted.internet import reactor

from kimfd.epa.dsml import DirectoryProxy
from kimfd.epa.settings import EPASettings
from kimfd.epa.system import System
from kimfd.services import Threads
from kimfd.settings import read
from kimfd.ti.directory.query import BASE
from kimfd.web.messages import Request
from tests.support import needs
from tests.support.directory import client
from tests.support.hosts import scratch

CORE, WSDL = "urn:oasis:names:tc:DSML:2:0:core", "http://ws.gematik.de/phr/dsml/v2"
ACTION = f"{WSDL}#dsmlRequest"
EXAMPLE_BASE = "dc=vzd,dc=telematik"
ANYTHING = '<present name="objectClass"/>'

_XSD, _XSI = "http://www.w3.org/2001/XMLSchema", "http://www.w3.org/2001/XMLSchema-instance"


def official_folder():
    return needs.shared("epa", "data", "api-telematik-3.1.2")


@functools.cache
def official_schema():
    """The one inside DSML.wsdl."""
    path = official_folder() / "fd" / "phr" / "DSML.wsdl"
    inline = etree.tostring(etree.parse(path).find(f".//{{{_XSD}}}schema"))
    return etree.XMLSchema(etree.fromstring(inline, base_url=str(path)))


def group(kind, *tests):
    return f"<{kind}>{''.join(tests)}</{kind}>"


def element(kind, content="", **attributes):
    given = "".join(f" {k}={quoteattr(str(v))}" for k, v in attributes.items() if v is not None)
    return f"<{kind}{given}>{content}</{kind}>"


def value(content, kind="value"):
    if isinstance(content, str):
        return element(kind, escape(content))
    return element(kind, base64.b64encode(content).decode(), **{"xsi:type": "xsd:base64Binary"})


def match(name, content, kind="equalityMatch", **attributes):
    return element(kind, value(content), name=name, **attributes)


def substrings(name, *parts):
    """Each part is a kind and its text."""
    return element("substrings", "".join(value(text, kind) for kind, text in parts), name=name)


def request(test=ANYTHING, select=(), *, root="SearchRequest", controls="", **attributes):
    usual = {"dn": BASE, "scope": "wholeSubtree", "derefAliases": "neverDerefAliases"}
    names = [element("attribute", name=name) for name in select]
    content = controls + group("filter", test) + (group("attributes", *names) if names else "")
    return (
        f'<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope" xmlns:w="{WSDL}" '
        f'xmlns="{CORE}" xmlns:xsd="{_XSD}" xmlns:xsi="{_XSI}">'
        f"<s:Body>{element(f'w:{root}', content, **usual | attributes)}</s:Body></s:Envelope>"
    ).encode()


@attrs.frozen
class Reply:
    status: int
    body: bytes

    @property
    def content(self):
        return etree.fromstring(self.body)[-1][0]

    @property
    def outcome(self):
        """The name of the result code, or the type of the errorResponse."""
        assert self.status == 200, self
        [outcome] = self.content.xpath("errorResponse/@type | searchResponse/*/*/@descr")
        return outcome

    @property
    def entries(self):
        """By DN, then by attribute."""
        return {
            entry.get("dn"): {attr.get("name"): list(map(_read, attr)) for attr in entry}
            for entry in self.content.iter(f"{{{CORE}}}searchResultEntry")
        }

    @property
    def names(self):
        return {entry["cn"][0] for entry in self.entries.values()}


def _read(found):
    return base64.b64decode(found.text) if found.get(f"{{{_XSI}}}type") else found.text


class Proxy:
    """In front of the directory that `settings` name."""

    def __init__(self, case, settings, **epa):
        threads = Threads(reactor, "xml", 2)
        threads.startService()
        case.addCleanup(threads.stopService)
        names = {"provider_name": "Testkasse", "internet_name": "localhost", "ti_name": "localhost"}
        section = {"home_community_id": "urn:oid:1.2.3", "environment": "RU/TU", **names, **epa}
        system = System(
            settings=read(EPASettings, section, scratch(case)),
            database=None,
            clock=case.clock,
            threads=threads,
            verifier=None,
        )
        proxy = DirectoryProxy(system, client(case, settings))
        self._handler = proxy.interfaces["I_Proxy_Directory_Query"]

    async def post(self, body, action=ACTION):
        blocks = iter([body])

        async def next_block():
            return next(blocks, b"")

        fields = [("content-type", f'application/soap+xml; charset=UTF-8; action="{action}"')]
        response = await self._handler(Request("POST", "/", "", fields, None, None, next_block))
        return Reply(response.status, response.body)

    def search(self, *arguments, **options):
        return self.post(request(*arguments, **options))
