"""One LDAP connection. The reactor carries its bytes, and ldap3 speaks over it from a thread.

ldap3's own TLS could neither use brainpool beside other groups nor wait for the verifier.
"""

import queue
from typing import Any

import ldap3
from ldap3.core.exceptions import LDAPInvalidFilterError
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure

from kimfd.ti.directory.errors import DirectoryRefused, DirectoryUnavailable
from kimfd.ti.directory.query import Entry, Query, Result

MAX_ANSWER_SIZE = 16 * 2**20

_OUT_OF_SERVICE = ("busy", "unavailable")


class Link(Protocol):
    """A protocol to Twisted, and a socket to ldap3. It serves one search at a time."""

    transport: Any

    def __init__(self, reactor: Any) -> None:
        self.is_open = True
        self._reactor = reactor
        self._received: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._allowance = MAX_ANSWER_SIZE
        self._ldap: Any = None

    # In the reactor

    def dataReceived(self, data: bytes) -> None:
        self._allowance -= len(data)
        if self._allowance < 0:
            self.abort()
        elif self.is_open:
            self._received.put(data)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self.is_open = False
        self._received.put(b"")

    def abort(self) -> None:
        """Frees a thread that waits for the server, at once."""
        if self.is_open:
            self.connectionLost()
            self.transport.abortConnection()

    def _send(self, request: bytes) -> None:
        if self.is_open:
            self._allowance = MAX_ANSWER_SIZE
            self.transport.write(request)

    # In a thread

    def search(self, query: Query) -> Result:
        try:
            self._ldap = self._ldap or self._bind()
            return _search(self._ldap, query)
        except DirectoryUnavailable:
            raise
        except LDAPInvalidFilterError:
            raise DirectoryRefused("the search filter is malformed") from None
        except Exception as error:
            # ldap3 meets nonsense with any kind of exception, whose text may quote the search.
            cause = type(error).__name__
            raise DirectoryUnavailable(f"the directory's LDAP answer is broken ({cause})") from None

    def sendall(self, request: bytes) -> None:
        self._reactor.callFromThread(self._send, request)

    def recv(self, _size: int) -> bytes:
        if data := self._received.get():
            return data
        self._received.put(b"")
        raise DirectoryUnavailable("the LDAP connection to the directory has ended")

    def _bind(self) -> Any:
        connection = ldap3.Connection(
            ldap3.Server("directory.invalid", get_info=ldap3.NONE),
            read_only=True,
            auto_referrals=False,
            auto_range=False,
            auto_escape=False,
            check_names=False,
            return_empty_attributes=False,
        )
        # What `open` would do. ldap3 has no public way to take a socket that is connected.
        connection.socket, connection.closed, connection.listening = self, False, True
        connection.strategy._outstanding = {}
        if not connection.bind():
            cause = connection.result["description"]
            raise DirectoryUnavailable(f"the directory answered an anonymous bind with {cause}")
        return connection


def _search(connection: Any, query: Query) -> Result:
    connection.search(
        query.base,
        query.filter,
        query.scope.value,
        ldap3.DEREF_NEVER,
        list(query.attributes),
        query.limits.entries,
        query.limits.seconds,
    )
    if connection.result["type"] != "searchResDone":
        raise DirectoryUnavailable("the directory's LDAP answer is not that to a search")
    if (description := connection.result["description"]) in _OUT_OF_SERVICE:
        raise DirectoryUnavailable(f"the directory answered a search with {description}")
    entries = tuple(
        Entry(found["dn"], {name: tuple(v or ()) for name, v in found["raw_attributes"].items()})
        for found in connection.response
        if found["type"] == "searchResEntry"
    )
    if len(entries) > query.limits.entries:
        raise DirectoryUnavailable("the directory sent more entries than were asked for")
    return Result(entries, connection.result["result"], description)
