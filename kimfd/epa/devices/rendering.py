"""Turn a template into a response that loads nothing, runs nothing and is kept nowhere."""

import base64
import hashlib
from importlib import resources

import jinja2

from kimfd.dates import german_time
from kimfd.epa.devices import names
from kimfd.epa.devices.links import MANAGEMENT_PATH
from kimfd.epa.settings import EPASettings
from kimfd.web.messages import Fields, Response


class Renderer:
    """It reads all its files when it is built."""

    def __init__(self, settings: EPASettings) -> None:
        folder = resources.files("kimfd.epa.devices").joinpath("templates")
        sources = {file.name: file.read_text("utf-8") for file in folder.iterdir()}
        style = sources.pop("style.css")
        environment = jinja2.Environment(
            loader=jinja2.DictLoader(sources),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters["time"] = german_time
        environment.globals.update(
            style=style,
            settings=settings,
            management_path=MANAGEMENT_PATH,
            max_name_length=names.MAX_LENGTH,
        )
        self._templates = {name: environment.get_template(name) for name in sources}
        self._fields = _protective_fields(style)

    def page(self, status: int, template: str, fields: Fields = (), **values: object) -> Response:
        body = self._templates[f"{template}.html"].render(values, status=status).encode()
        content_type = "Content-Type", "text/html; charset=utf-8"
        return Response(status, [content_type, *self._fields, *fields], body)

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
