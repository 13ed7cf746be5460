"""Name servers on free loopback ports, and resolvers that ask them."""

from twisted.internet import reactor

from kimfd.sandbox.nameserver import NameServer
from kimfd.services import Threads
from kimfd.settings import Server
from kimfd.ti.records import Record
from kimfd.ti.resolver import Resolver


class WatchedServer(NameServer):
    """Notes each question. `spoil(response, over_tcp)` returns what to send, or None."""

    def __init__(self, records, spoil):
        NameServer.__init__(self, reactor, 0, records)
        self.spoil = spoil
        self.asked = []

    @property
    def setting(self):
        """An entry for ti.name_servers."""
        return f"127.0.0.1:{self.port}"

    def respond(self, request, over_tcp):
        self.asked.append(str(request.queries[0].name))
        response = NameServer.respond(self, request, over_tcp)
        return self.spoil(response, over_tcp) if self.spoil else response


def records(*lines, ttl=60):
    """From lines like "b.kim.telematik MX 10 mail.b.kim.telematik."."""
    return [Record(*line.split(maxsplit=2), ttl) for line in lines]


def name_server(case, *lines, ttl=60, spoil=None):
    return _started(case, WatchedServer(records(*lines, ttl=ttl), spoil))


def resolver(case, *ports, **options):
    threads = _started(case, Threads(reactor, "dns", 2))
    return Resolver([Server("127.0.0.1", port) for port in ports], threads, **options)


def _started(case, service):
    service.startService()
    case.addCleanup(service.stopService)
    return service
