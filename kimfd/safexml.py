"""The one parser for XML from outside: no DTD, entities or network, and bounded in every way."""

from collections.abc import Mapping
from typing import Any

from lxml import etree

Element = etree._Element

MAX_ATTRIBUTES = 64
"""Per element, with its namespace declarations. libxml2 compares them in pairs."""

MAX_NAMESPACE = 256
"""The length of a namespace's URI, which a canonical form may repeat on every element."""

MAX_CHILDREN = 4000
"""Per element. For each schema violation, lxml counts the siblings before it."""

_MAX_MESSAGE = 300


class BadXML(ValueError):
    """The document is not well-formed, breaks a limit, or uses what we never accept."""

    def __init__(self, cause: str) -> None:
        # libxml2 quotes the input, which may be long.
        super().__init__(cause[:_MAX_MESSAGE])


def parse(data: bytes, *, max_size: int, max_depth: int = 40, max_nodes: int = 200_000) -> Element:
    """The root element. `max_nodes` counts elements, attributes and namespace declarations.

    Comments are dropped and processing instructions refused, so neither can cut an element's
    `text` short. Each call has its own parser, so any thread may make it.
    """
    if len(data) > max_size:
        raise BadXML(f"the document is larger than {max_size} bytes")
    try:
        # The first pass builds nothing: a document that breaks a limit never gets its memory.
        etree.fromstring(data, _parser(_Limits(max_depth, max_nodes)))
        return etree.fromstring(data, _parser())
    except etree.XMLSyntaxError as error:
        raise BadXML(error.msg) from None


def validate(root: Element, schema: etree.XMLSchema) -> None:
    """Raises `BadXML` with the first violation."""
    try:
        schema.assertValid(root)
    except etree.DocumentInvalid as error:
        raise BadXML(str(error)) from None


def _parser(target: Any = None) -> etree.XMLParser:
    return etree.XMLParser(
        target=target,
        resolve_entities=False,
        load_dtd=False,
        no_network=True,
        huge_tree=False,
        remove_comments=True,
    )


class _Limits:
    """A parser target that stops the parser at the first thing that goes too far."""

    def __init__(self, max_depth: int, max_nodes: int) -> None:
        self._max_depth = max_depth
        self._max_nodes = max_nodes
        self._children = [0]
        self._nodes = 0

    def doctype(self, *identifiers: str | None) -> None:
        # libxml2 reports this before it reads any declaration inside.
        raise BadXML("a DTD is not allowed")

    def pi(self, target: str, data: str | None) -> None:
        raise BadXML("a processing instruction is not allowed")

    def start_ns(self, prefix: str, uri: str) -> None:
        if len(uri) > MAX_NAMESPACE:
            raise BadXML(f"a namespace is longer than {MAX_NAMESPACE} characters")

    def start(self, tag: str, attributes: Mapping[str, str], declared: Mapping[str, str]) -> None:
        carried = len(attributes) + len(declared)
        self._children[-1] += 1
        if self._children[-1] > MAX_CHILDREN:
            raise BadXML(f"an element has more than {MAX_CHILDREN} children")
        self._children.append(0)
        self._nodes += 1 + carried
        if carried > MAX_ATTRIBUTES:
            raise BadXML(f"an element has more than {MAX_ATTRIBUTES} attributes")
        if len(self._children) - 1 > self._max_depth:
            raise BadXML(f"elements are nested more than {self._max_depth} deep")
        if self._nodes > self._max_nodes:
            raise BadXML(f"the document has more than {self._max_nodes} elements and attributes")

    def end(self, tag: str) -> None:
        self._children.pop()

    def close(self) -> None:
        """lxml demands this of a target."""
