"""Turn a template into a response that loads nothing, runs nothing and is kept nowhere."""

import base64
import hashlib
from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any

import jinja2

from kimfd.web.messages import Fields, Response


class Renderer:
    """For the folder templates/ of `package`, which it reads when it is built."""

    def __init__(
        self, package: str, filters: Mapping[str, Callable[[Any], str]], **constants: object
    ) -> None:
        folder = resources.files(package).joinpath("templates")
        sources = {file.name: file.read_text("utf-8") for file in folder.iterdir()}
        style = sources.pop("style.css")
        self._templates = jinja2.Environment(
            loader=jinja2.DictLoader(sources),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._templates.filters.update(filters)
        self._templates.globals.update(constants, style=style)
        self._fields = _protective_fields(style)

    def page(
        self, name: str, /, status: int = 200, fields: Fields = (), **values: object
    ) -> Response:
        body = self._templates.get_template(f"{name}.html").render(values, page=name, status=status)
        content_type = "Content-Type", "text/html; charset=utf-8"
        return Response(
            status, [content_type, *self._fields, *fields], body.encode(errors="replace")
        )

    def redirect(self, target: str) -> Response:
        return Response(303, [("Location", target), *self._fields])


def _protective_fields(style: str) -> Fields:
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; style-src 'sha256-{digest}'; form-action 'self'; "
        "frame-ancestors 'none'; base-uri 'none'"
    )
    return [
        ("Content-Security-Policy", policy),
        ("Cache-Control", "no-store"),
        ("Referrer-Policy", "no-referrer"),
        ("X-Frame-Options", "DENY"),
        ("X-Content-Type-Options", "nosniff"),
        ("X-Robots-Tag", "noindex, nofollow"),
        ("Cross-Origin-Opener-Policy", "same-origin"),
        ("Cross-Origin-Resource-Policy", "same-origin"),
    ]
