"""Talk to an admin port."""

import http.client
from urllib.parse import urlencode

import lxml.html
from prometheus_client.parser import text_string_to_metric_families
from twisted.internet.threads import deferToThread

from tests.support.hosts import HostCase


def ask(port, path, headers=None, form=None):
    def exchange():
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=20)
        try:
            method, body = ("GET", None) if form is None else ("POST", urlencode(form))
            connection.request(method, path, body, headers or {})
            response = connection.getresponse()
            response.text = response.read().decode()
            return response
        finally:
            connection.close()

    return deferToThread(exchange)


async def get(port, path):
    response = await ask(port, path)
    return response.status, response.text


async def scrape(port):
    families = text_string_to_metric_families((await get(port, "/metrics"))[1])
    return {(s.name, *sorted(s.labels.values())): s.value for f in families for s in f.samples}


async def page(port, path):
    status, text = await get(port, path)
    assert status == 200, text
    return lxml.html.fromstring(text)


def rows(document):
    found = document.xpath("//tr[td[2]]")
    return [[" ".join(" ".join(cell.itertext()).split()) for cell in row] for row in found]


class AdminCase(HostCase):
    async def start(self, admin=None, **sections):
        self.server = await self.provider(admin={"port": 0, **(admin or {})}, **sections)
        self.port = self.server.host.admin.port
        return self.port

    async def guess(self, user, times=3):
        client = await self.server.pop3()
        for _ in range(times):
            await client.expect(f"USER {user}", "+OK")
            await client.expect("PASS wrong", "-ERR")
