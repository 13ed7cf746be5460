"""The sandbox's DNS. It knows its own records, denies every other name, and asks nobody."""

from collections.abc import Callable, Iterable
from typing import Any

from dns import rdata
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IListeningPort
from twisted.names import dns
from twisted.names.server import DNSServerFactory

from kimfd.sandbox.ports import LOOPBACK, free_port
from kimfd.sandbox.tcp import TCPServer
from kimfd.ti.records import Record

_DATAGRAM_SIZE = 512  # RFC 1035, 4.2.1


class NameServer(TCPServer):
    """Answers over UDP and TCP on one port."""

    def __init__(self, reactor: Any, port: int, records: Iterable[Record]) -> None:
        self._factory = _Factory(self.respond)
        TCPServer.__init__(self, reactor, "the name server", port, self._factory)
        self.serve(records)

    def serve(self, records: Iterable[Record]) -> None:
        """Replace all records."""
        self._records = [_resource(record) for record in records]

    def respond(self, request: dns.Message, over_tcp: bool) -> dns.Message | None:
        query = request.queries[0]
        here = [record for record in self._records if record.name == query.name]
        below = [record for record in self._records if _is_within(record.name, query.name)]
        response = dns.Message(request.id, answer=1, recDes=request.recDes, auth=True, maxSize=0)
        response.queries = [query]
        # RFC 8020: a name exists if there is one below it.
        response.rCode = dns.OK if below else dns.ENAME
        response.answers = [r for r in here if query.type in (r.type, dns.ALL_RECORDS)]
        response.answers = response.answers or [r for r in here if r.type == dns.CNAME]
        if not response.answers:
            zones = [record for record in self._records if record.type == dns.SOA]
            response.authority = [soa for soa in zones if _is_within(query.name, soa.name)]
        if not over_tcp and len(response.toStr()) > _DATAGRAM_SIZE:
            response.trunc, response.answers = 1, []
        return response

    def _open(self, number: int) -> list[IListeningPort]:
        number = number or free_port()
        datagrams = dns.DNSDatagramProtocol(self._factory, self._reactor)
        datagrams.noisy = False
        udp = self._reactor.listenUDP(number, datagrams, LOOPBACK)
        try:
            return [udp, *TCPServer._open(self, number)]
        except CannotListenError:
            udp.stopListening()
            raise


class _Factory(DNSServerFactory):
    noisy = False

    def __init__(self, respond: Callable[[dns.Message, bool], dns.Message | None]) -> None:
        DNSServerFactory.__init__(self)
        self._respond = respond

    def messageReceived(self, message: dns.Message, proto: Any, address: Any = None) -> None:
        if not message.answer:  # or two servers could answer each other without end
            DNSServerFactory.messageReceived(self, message, proto, address)

    def handleQuery(self, message: dns.Message, protocol: Any, address: Any) -> None:
        if response := self._respond(message, address is None):
            self.sendReply(protocol, response, address)

    def sendReply(self, protocol: Any, message: dns.Message, address: Any) -> None:
        message.answer = 1  # Twisted refuses a request by sending it back as it came.
        protocol.writeMessage(message, *([address] if address else []))


def _resource(record: Record) -> dns.RRHeader:
    data = rdata.from_text("IN", record.kind, record.data)
    payload: Any = dns.UnknownRecord(data.to_wire())
    return dns.RRHeader(record.name, int(data.rdtype), dns.IN, record.ttl, payload)


def _is_within(name: dns.Name, parent: dns.Name) -> bool:
    return bool((b"." + name.name.lower()).endswith(b"." + parent.name.lower()))
