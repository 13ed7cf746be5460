"""The schema that requests are held against: ours, or the operator's copy of gematik's."""

from pathlib import Path

from lxml import etree

from kimfd.epa.settings import EPASettings
from kimfd.pki.tsl import schema
from kimfd.settings import below


def load_schema(settings: EPASettings, ours: Path, official: str) -> etree.XMLSchema:
    """`official` is a path in gematik's folder, like "fd/phr/AuthenticationService.xsd".

    Raises `SettingError` if the file or one that it imports is unusable.
    """
    with below("schemas"):
        return schema.load_schema(ours if settings.schemas is None else settings.schemas / official)
