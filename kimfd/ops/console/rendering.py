"""Turn a template into a response that loads nothing, runs nothing and is kept nowhere."""

import base64
import hashlib
from importlib import resources

import jinja2

from kimfd.ops.console import words
from kimfd.web.messages import Fields, Response


class Renderer:
    """It reads all its files when it is built. Each template sees `constants`."""

    def __init__(self, **constants: object) -> None:
        folder = resources.files("kimfd.ops.console").joinpath("templates")
        sources = {file.name: file.read_text("utf-8") for file in folder.iterdir()}
        style = sources.pop("style.css")
        self._templates = jinja2.Environment(
            loader=jinja2.DictLoader(sources),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        for spell in (words.moment, words.span, words.number, words.size):
            self._templates.filters[spell.__name__] = spell
        self._templates.globals.update(constants, style=style)
        self._fields = _protective_fields(style)

    def page(self, name: str, status: int = 200, fields: Fields = (), **values: object) -> Response:
        body = self._templates.get_template(f"{name}.html").render(values, page=name)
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
        ("X-Content-Type-Options", "nosniff"),
        ("Cross-Origin-Resource-Policy", "same-origin"),
    ]
