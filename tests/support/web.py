"""HTTPS through the standard library's client."""

import base64
import http.client
import json

import attrs
from twisted.internet.threads import deferToThread

from tests.support.clients import TIMEOUT


def b64(text):
    return base64.b64encode(text.encode()).decode()


def basic(user, password):
    return {"Authorization": f"Basic {b64(f'{user}:{password}')}"}


@attrs.frozen
class Answer:
    status: int
    headers: http.client.HTTPMessage = attrs.field(repr=False)
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def refusal(self):
        return self.status, self.json["message"]


def request(port, context, method, path, body=None, headers=None):
    """A dict or list as `body` is sent as JSON; an iterator in chunks."""
    headers = {name: value for name, value in (headers or {}).items() if value is not None}
    if isinstance(body, dict | list):
        body, headers = json.dumps(body).encode(), {"Content-Type": "application/json", **headers}

    def exchange():
        connection = http.client.HTTPSConnection(
            "127.0.0.1", port, timeout=TIMEOUT, context=context
        )
        try:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    return deferToThread(exchange)
