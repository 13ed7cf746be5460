"""A JSON object from a client, read field by field with the cause of any refusal."""

import json
from typing import Any, TypeVar

from kimfd.web.messages import HTTPError, Request

T = TypeVar("T", str, int, bool)

MAX_SIZE = 64 * 1024

_WANTED = {str: "a string", int: "an integer", bool: "true or false"}


class Document:
    def __init__(self, fields: dict[str, Any]) -> None:
        self._fields = fields

    @classmethod
    async def of(cls, request: Request) -> "Document":
        body = await request.read(MAX_SIZE)
        try:
            fields = json.loads(body.decode("utf-8-sig") or "{}")
        except UnicodeDecodeError:
            raise HTTPError(400, "the body is not UTF-8") from None
        except json.JSONDecodeError as error:
            raise HTTPError(400, f"the body is not JSON: {error}") from None
        except (RecursionError, ValueError):
            raise HTTPError(400, "the body is nested too deeply, or has a huge number") from None
        if not isinstance(fields, dict):
            raise HTTPError(400, "the body must be a JSON object")
        return cls(fields)

    def get(self, name: str, kind: type[T]) -> T | None:
        """Generated clients write null for a field that they mean to leave out."""
        value = self._fields.get(name)
        if value is None:
            return None
        if type(value) is not kind:
            raise HTTPError(400, f"{name} must be {_WANTED[kind]}")
        if isinstance(value, str) and any(c == "\0" or "\ud800" <= c <= "\udfff" for c in value):
            raise HTTPError(400, f"{name} holds a NUL or half a surrogate pair")
        return value

    def need(self, name: str, kind: type[T]) -> T:
        value = self.get(name, kind)
        if value is None:
            raise HTTPError(400, f"{name} is missing")
        return value
