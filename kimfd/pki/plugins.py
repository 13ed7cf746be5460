"""Certificate verifiers are Twisted plugins, which the configuration chooses by name.

Every run of twistd imports this module for its plugin cache, so it imports little itself.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import attrs
from twisted.plugin import IPlugin, getPlugins
from zope.interface import Attribute, Interface, implementer

from kimfd.settings import SettingError

if TYPE_CHECKING:
    from twisted.internet.interfaces import IReactorTime, IStreamClientEndpoint

    from kimfd.pki.verifier import ICertificateVerifier, Party
    from kimfd.services import Threads


class Network(Protocol):
    """Connections to hosts in the TI."""

    def plain(self, host: str, port: int) -> IStreamClientEndpoint: ...

    def verified(
        self, host: str, port: int, verifier: ICertificateVerifier, parties: Sequence[Party]
    ) -> IStreamClientEndpoint: ...


@attrs.frozen
class VerifierContext:
    """What the host lends to a verifier."""

    reactor: Any
    clock: IReactorTime
    threads: Threads
    folder: Path
    """Where this verifier may keep state. It may not exist yet."""
    network: Network


class IVerifierPlugin(Interface):
    """Makes one kind of verifier."""

    name: str = Attribute("What the configuration calls it.")
    settings: type = Attribute("A frozen attrs class, which `kimfd.settings.read` fills.")

    def create(settings: Any, context: VerifierContext) -> ICertificateVerifier:
        """Read the files that the settings name; raise `SettingError` if one is unusable.

        This changes nothing and starts nothing, since `kimfd check-config` calls it too. If the
        verifier also provides `IService`, the host starts and stops it.
        """


@implementer(IPlugin, IVerifierPlugin)
class VerifierPlugin:
    """Put an instance into a module in `twisted/plugins` to offer a verifier."""

    def __init__(
        self,
        name: str,
        settings: type,
        create: Callable[[Any, VerifierContext], ICertificateVerifier],
    ) -> None:
        self.name = name
        self.settings = settings
        self._create = create

    def create(self, settings: Any, context: VerifierContext) -> ICertificateVerifier:
        return self._create(settings, context)


def find_plugins() -> dict[str, IVerifierPlugin]:
    """The installed verifiers by name. Raises `SettingError` rather than choose between two."""
    found: dict[str, IVerifierPlugin] = {}
    for plugin in getPlugins(IVerifierPlugin):
        if found.setdefault(plugin.name, plugin) is not plugin:
            raise SettingError("", f"two installed verifier plugins are named {plugin.name}")
    return found
