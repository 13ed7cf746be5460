"""I_Directory_Query: anonymous, read-only LDAP over a flat tree (TIP1-A_5569)."""

import base64
from collections.abc import Callable, Iterator
from typing import Any

from ldaptor.protocols import pureldap as ldap
from ldaptor.protocols.ldap import ldaperrors as errors
from ldaptor.protocols.ldap.ldapserver import BaseLDAPServer
from twisted.internet.interfaces import IReactorTime
from twisted.protocols.policies import TimeoutMixin
from twisted.python.failure import Failure

from kimfd.sandbox.directory.entries import Entries, Entry
from kimfd.sandbox.directory.matching import Attributes, attribute_type, passes
from kimfd.ti.directory.query import BASE, MAX_ENTRIES

IDLE_TIMEOUT = 15 * 60  # TIP1-A_5567
MAX_REQUEST_SIZE = 256 * 1024

_ROOT_DSE = {
    "objectClass": [b"top"],
    "namingContexts": [BASE.encode()],
    "supportedLDAPVersion": [b"3"],
}
_BASE_ENTRY = {"objectClass": [b"top", b"domain"], "dc": [b"data"]}

_REFUSALS = {
    ldap.LDAPAddRequest: ldap.LDAPAddResponse,
    ldap.LDAPCompareRequest: ldap.LDAPCompareResponse,
    ldap.LDAPDelRequest: ldap.LDAPDelResponse,
    ldap.LDAPModifyDNRequest: ldap.LDAPModifyDNResponse,
    ldap.LDAPModifyRequest: ldap.LDAPModifyResponse,
}

_Send = Callable[[Any], None]


class QueryProtocol(BaseLDAPServer, TimeoutMixin):  # type: ignore[misc]
    fail_LDAPBindRequest = ldap.LDAPBindResponse
    fail_LDAPSearchRequest = ldap.LDAPSearchResultDone

    def __init__(self, entries: Entries, clock: IReactorTime) -> None:
        BaseLDAPServer.__init__(self)
        self._entries = entries
        self._clock = clock

    def callLater(self, period: float, func: Callable[[], object]) -> Any:
        return self._clock.callLater(period, func)

    def connectionMade(self) -> None:
        BaseLDAPServer.connectionMade(self)
        self.setTimeout(IDLE_TIMEOUT)

    def connectionLost(self, reason: Failure) -> None:
        BaseLDAPServer.connectionLost(self, reason)
        self.setTimeout(None)

    def dataReceived(self, data: bytes) -> None:
        self.resetTimeout()
        try:
            BaseLDAPServer.dataReceived(self, data)
        except Exception:  # ldaptor meets what is not LDAP with any kind of exception.
            self.transport.abortConnection()
        if len(self.buffer) > MAX_REQUEST_SIZE:
            self.transport.abortConnection()

    def handle_LDAPBindRequest(self, request: Any, controls: Any, _send: _Send) -> Any:
        self.checkControls(controls)
        if request.version != 3:
            raise errors.LDAPProtocolError("only LDAPv3 is spoken")
        if request.dn or request.auth:
            raise errors.LDAPInvalidCredentials("bind anonymously")
        return ldap.LDAPBindResponse(resultCode=errors.Success.resultCode)

    def handle_LDAPUnbindRequest(self, *_: object) -> None:
        self.transport.loseConnection()

    def handle_LDAPAbandonRequest(self, *_: object) -> None:
        """Each search is answered before the next request is read."""

    def handle_LDAPSearchRequest(self, request: Any, controls: Any, send: _Send) -> Any:
        self.checkControls(controls)
        limit = request.sizeLimit if 0 < request.sizeLimit < MAX_ENTRIES else MAX_ENTRIES
        found = (each for each in self._within(request) if passes(request.filter, *each))
        for number, (dn, attributes) in enumerate(found):
            if number == limit:
                raise errors.LDAPSizeLimitExceeded
            send(ldap.LDAPSearchResultEntry(dn, _selected(attributes, request)))
        return ldap.LDAPSearchResultDone(resultCode=errors.Success.resultCode)

    def handleUnknown(self, request: Any, *_: object) -> Any:
        response = _REFUSALS.get(type(request), ldap.LDAPExtendedResponse)
        code = errors.LDAPUnwillingToPerform.resultCode
        return response(resultCode=code, errorMessage="this directory can only be searched")

    def _within(self, request: Any) -> Iterator[tuple[str, Attributes]]:
        base = "".join(request.baseObject.decode(errors="replace").lower().split())
        below = {f"uid={entry.uid},{BASE}": entry for entry in self._entries}
        if base == "" and request.scope == ldap.LDAP_SCOPE_baseObject:
            yield base, _ROOT_DSE
        elif base == BASE:
            if request.scope != ldap.LDAP_SCOPE_singleLevel:
                yield base, _BASE_ENTRY
            if request.scope != ldap.LDAP_SCOPE_baseObject:
                yield from ((dn, _attributes(entry)) for dn, entry in below.items())
        elif base not in below:
            raise errors.LDAPNoSuchObject
        elif request.scope != ldap.LDAP_SCOPE_singleLevel:
            yield base, _attributes(below[base])


def _attributes(entry: Entry) -> Attributes:
    texts = {
        "objectClass": ["top", "person", "organizationalPerson", "inetOrgPerson"],
        "uid": [entry.uid],
        "cn": [entry.name],
        "sn": [entry.name],
        "displayName": [entry.name],
        "countryCode": ["DE"],
        "telematikID": [entry.telematik_id],
        "entryType": [str(entry.entry_type)],
        "professionOID": [entry.profession_oid],
        "personalEntry": [str(entry.is_personal).upper()],
        "dataFromAuthority": ["TRUE"],
        "usage": entry.usage,
        "maxKOMLEadr": [] if entry.max_addresses is None else [str(entry.max_addresses)],
        "mail": entry.mail,
        "komLeData": [f"{version},{address}" for address, version in entry.versions.items()],
        **entry.details,
    }
    attributes = {name: [text.encode() for text in each] for name, each in texts.items() if each}
    if entry.certificate:
        attributes["userCertificate;binary"] = [base64.b64decode(entry.certificate)]
    return attributes


def _selected(attributes: Attributes, request: Any) -> list[tuple[str, Any]]:
    wanted = {attribute_type(name) for name in request.attributes} or {"*"}
    return [
        (name, () if request.typesOnly else values)
        for name, values in attributes.items()
        if wanted & {"*", attribute_type(name)}
    ]
