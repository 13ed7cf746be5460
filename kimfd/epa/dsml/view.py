"""The part of the directory that an insured person may see (A_17748)."""

import attrs
from twisted.logger import Logger

from kimfd.epa.dsml.attributes import visible_name
from kimfd.epa.dsml.outcomes import Code, Failed, Found, Refused
from kimfd.epa.dsml.places import TELEMATIK_ID, public_dn, public_uid
from kimfd.epa.dsml.requests import Search
from kimfd.ti.directory.client import Directory
from kimfd.ti.directory.errors import DirectoryError
from kimfd.ti.directory.query import BASE, Entry, Result, Scope, escape

log = Logger()

_FOR_EPA = "(usage=ePA)(|(entryType=3)(entryType=4)(entryType=5))"  # A_17748
_ANSWERS = (Code.success, Code.timeLimitExceeded, Code.sizeLimitExceeded)


@attrs.frozen
class View:
    """Every search starts at the root, so no result code depends on an entry that is hidden."""

    _directory: Directory

    async def search(self, search: Search) -> Found:
        """Raises `Refused` or `Failed`."""
        if search.base is None:
            raise _no_such_object()
        if search.base.uid is None:
            result = await self._ask(search, search.scope, search.filter)
        else:
            result = await self._at(search.base.uid, search)
        entries = tuple(
            Entry(public_dn(entry, search.base.root, position), _shown(entry, search))
            for position, entry in enumerate(result.entries, 1)
        )
        return Found(entries, Code(result.code))

    async def _at(self, uid: str, search: Search) -> Result:
        """A hidden entry is answered like a missing one, and so is a DN with a Telematik-ID."""
        named = f"(uid={escape(uid)})"
        result = _called(uid, await self._ask(search, Scope.ONE_LEVEL, named))
        if not result.entries and result.code != Code.timeLimitExceeded:
            raise _no_such_object()
        if search.scope is Scope.ONE_LEVEL:  # Entries have no children.
            return attrs.evolve(result, entries=())
        return _called(uid, await self._ask(search, Scope.ONE_LEVEL, named + search.filter))

    async def _ask(self, search: Search, scope: Scope, tests: str) -> Result:
        wanted = [*search.attributes, TELEMATIK_ID]  # to keep it out of the DN
        try:
            result = await self._directory.search(
                BASE, scope, f"(&{_FOR_EPA}{tests})", wanted, search.limits
            )
        except DirectoryError as error:
            log.warn("A directory search failed: {cause}", cause=str(error))
            raise Failed("couldNotConnect", "the directory is unavailable") from None
        if result.code not in _ANSWERS:
            log.warn("The directory answered a search with code {code}", code=result.code)
            raise Failed("other", "the directory did not carry out the search")
        return result


def _called(uid: str, result: Result) -> Result:
    """An entry can have more values of uid than the one in its DN."""
    entries = (each for each in result.entries if (public_uid(each) or "").lower() == uid.lower())
    return attrs.evolve(result, entries=tuple(entries))


def _shown(entry: Entry, search: Search) -> dict[str, tuple[bytes, ...]]:
    values: dict[str | None, tuple[bytes, ...]] = {}
    for description, given in entry.attributes.items():
        name = visible_name(description)
        values[name] = values.get(name, ()) + given
    present = (name for name in search.attributes if values.get(name))
    return {name: () if search.types_only else values[name] for name in present}


def _no_such_object() -> Refused:
    return Refused(Code.noSuchObject, "there is no such entry")
