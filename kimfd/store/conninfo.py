"""The setting that names a PostgreSQL database. It may hold a password, so nothing quotes it."""

import re

import attrs

from kimfd.settings import SettingError
from kimfd.store.sql import Engine
from kimfd.text import UNREADABLE


def parse(text: object) -> dict[str, str]:
    """Raises `ValueError`, in words of our own: libpq's would quote the text."""
    try:
        from psycopg import Error
        from psycopg.conninfo import conninfo_to_dict
    except ImportError:
        raise ValueError("needs the Python package psycopg") from None
    wanted = 'expected "postgresql://user@host/database" or "host=... dbname=... user=..."'
    if not isinstance(text, str) or not text.strip():
        raise ValueError(wanted)
    if not text.isprintable() or UNREADABLE in text:
        raise ValueError("holds a control character, or is not UTF-8")
    try:
        parameters = {key: str(value) for key, value in conninfo_to_dict(text).items()}
    except (Error, ValueError):
        raise ValueError(wanted) from None
    # A bare @ or / in a URL's password moves the rest of it to where errors would show it.
    misplaced = any("@" in parameters.get(key, "") for key in ("host", "dbname"))
    if misplaced or not re.fullmatch(r"[0-9,]*", parameters.get("port", "")):
        raise ValueError(f"{wanted}; in a URL's password, write @ as %40 and / as %2F")
    return parameters


def check(_instance: object, field: "attrs.Attribute[object]", text: object) -> None:
    """An attrs validator."""
    if text is not None:
        try:
            parse(text)
        except ValueError as error:
            raise SettingError(field.name, str(error)) from None


def without_secrets(text: str) -> str:
    from psycopg.conninfo import make_conninfo

    hidden = re.compile("password|secret|_key$")
    shown = {key: "..." if hidden.search(key) else value for key, value in parse(text).items()}
    return make_conninfo("", **shown)


def engine(text: str) -> Engine:
    parameters = parse(text)
    from kimfd.store.postgres import Postgres  # only here, as psycopg is slow to load

    return Postgres(parameters)
