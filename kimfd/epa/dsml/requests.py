"""Read a searchRequest that the schema has passed."""

import attrs

from kimfd.epa.dsml import filters
from kimfd.epa.dsml.attributes import VISIBLE, visible_name
from kimfd.epa.dsml.outcomes import Code, Refused
from kimfd.epa.dsml.places import Place, place_of
from kimfd.epa.dsml.wire import DSML, is_set
from kimfd.safexml import Element
from kimfd.ti.directory.query import Limits, Scope

_SCOPES = {"baseObject": Scope.BASE, "singleLevel": Scope.ONE_LEVEL, "wholeSubtree": Scope.SUBTREE}


@attrs.frozen(kw_only=True)
class Search:
    """derefAliases is not among its fields, since the directory has no aliases."""

    base: Place | None
    scope: Scope
    filter: str = attrs.field(repr=False)
    attributes: tuple[str, ...]
    """Visible ones only, under the directory's names."""
    types_only: bool
    limits: Limits


def read_search(request: Element) -> Search:
    """Raises `Refused` or `Failed`."""
    # RFC 4511, 4.1.11. None is passed on: sorting by a hidden attribute would show it.
    if any(is_set(control, "criticality") for control in request.iterchildren(DSML["control"])):
        raise Refused(Code.unavailableCriticalExtension, "no control is supported")
    [test] = request.findall(f"{DSML['filter']}/*")
    return Search(
        base=place_of(request.get("dn", "")),
        scope=_SCOPES[request.get("scope", "")],
        filter=filters.translate(test),
        attributes=_selection(request),
        types_only=is_set(request, "typesOnly"),
        limits=Limits(entries=_number(request, "sizeLimit"), seconds=_number(request, "timeLimit")),
    )


def _selection(request: Element) -> tuple[str, ...]:
    """RFC 4511, 4.5.1.8: no name asks for all, and an unknown one, like "1.1", is ignored."""
    asked = {
        visible_name(each.get("name", "")) for each in request.findall(f"{DSML['attributes']}/*")
    }
    return tuple(name for name in VISIBLE if name in asked or not asked)


def _number(request: Element, name: str) -> int:
    # The schema allows ten digits after any number of zeros, which `int` does not.
    return int(request.get(name, "0").strip()[-10:])
