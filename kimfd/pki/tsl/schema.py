"""The schema that a trust list is held against: ours, or the operator's copy of ETSI's."""

from pathlib import Path

from lxml import etree

from kimfd.settings import SettingError

_OURS = Path(__file__).with_name("tsl.xsd")


def load_schema(path: Path | None = None) -> etree.XMLSchema:
    """Raises `SettingError`, without a key, if the file or one that it imports is unusable."""
    path = path or _OURS
    # Not `safexml`: this file is the operator's own, and W3C's schemas come with a DTD.
    parser = etree.XMLParser(resolve_entities=False, no_network=True)
    try:
        return etree.XMLSchema(etree.fromstring(path.read_bytes(), parser, base_url=str(path)))
    except OSError as error:
        raise SettingError("", f"cannot read {path}: {error.strerror}") from None
    except etree.LxmlError as error:
        raise SettingError("", f"{path} is not a usable XML schema: {error}") from None
