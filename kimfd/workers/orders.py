"""What a worker is started with."""

from pathlib import Path

import attrs

from kimfd.config import Config
from kimfd.host.keyring import Packed

CHANNEL = 3
"""The descriptor of a worker's line to the supervisor. Those of its ports follow."""


@attrs.frozen
class Orders:
    file: Path
    config: Config
    """As it was at the start, so that a worker that is replaced does not differ from the rest."""
    number: int
    size: int
    ports: dict[str, int]
    identities: Packed = attrs.field(repr=False)
    """Those that the other workers use, whatever has become of the files."""
