"""What the gateway lets through, in which state, and what its success does to the session.

Paths are compared as they were sent, letter for letter, and a back end's path is built from this
table alone. So no spelling can lead anywhere else.
"""

import enum
from collections.abc import Mapping

import attrs

from kimfd.epa.gateway.sessions import Effect, State


class Component(enum.StrEnum):
    """The value is its key in the DNS."""

    AUTHN = "authn"
    AUTHZ = "authz"
    DIRECTORY = "avzd"
    DOCUMENTS = "docv"
    OCSP = "ocspf"
    SGD1 = "sgd1"
    SGD2 = "sgd2"
    TSL = "tsl"


@attrs.frozen
class Route:
    component: Component
    interface: str
    needs: State = State.NEW
    actions: Mapping[str, Effect] | None = None
    """None where the traffic is no plain SOAP, and so shows no action."""
    method: str = "POST"


_TRUST = "http://docs.oasis-open.org/ws-sx/ws-trust/200512"
_PHRS = "http://ws.gematik.de/fd/phrs"

_LOGIN = {
    f"{_TRUST}/RST/Issue": Effect.BEGINS_LOGIN,
    f"{_TRUST}/RSTR/ChallengeFinal": Effect.AUTHENTICATES,
    f"{_TRUST}/RST/Renew": Effect.NONE,
    f"{_TRUST}/RST/Cancel": Effect.ENDS,
    f"{_PHRS}/I_Authentication_Insurant/v1.1/GetAuditEvents": Effect.NONE,
}
_GET_KEY = {f"{_PHRS}/AuthorizationInsurantService/v1.0#GetAuthorizationKey": Effect.AUTHORIZES}
_MANAGE = {
    f"{_PHRS}/AuthorizationService/v1.0#{operation}": Effect.NONE
    for operation in (
        *("PutAuthorizationKey", "DeleteAuthorizationKey", "ReplaceAuthorizationKey"),
        *("GetAuditEvents", "PutNotificationInfo", "GetAuthorizationList"),
    )
}
_SEARCH = {"http://ws.gematik.de/phr/dsml/v2#dsmlRequest": Effect.NONE}

# A_14359, A_14300, A_14301.
_INTERFACES = (
    Route(Component.AUTHN, "I_Authentication_Insurant", State.NEW, _LOGIN),
    Route(Component.AUTHZ, "I_Authorization_Insurant", State.AUTHENTICATED, _GET_KEY),
    Route(Component.AUTHZ, "I_Authorization_Management_Insurant", State.AUTHENTICATED, _MANAGE),
    Route(Component.DIRECTORY, "I_Proxy_Directory_Query", State.AUTHORIZED, _SEARCH),
    Route(Component.DOCUMENTS, "I_Document_Management_Connect", State.AUTHORIZED),
    Route(Component.DOCUMENTS, "I_Document_Management_Insurant", State.AUTHORIZED),
    Route(Component.DOCUMENTS, "I_Account_Management_Insurant", State.AUTHORIZED),
    Route(Component.OCSP, "I_OCSP_Status_Information"),
)

ROUTES: Mapping[str, Route] = {
    **{f"/{route.component}/{route.interface}": route for route in _INTERFACES},
    "/ocspf/": _INTERFACES[-1],
    # A_17495. The specification, gematik's app and recorded traffic each spell these differently.
    **{
        f"/{name}{slash}": Route(sgd, "")
        for sgd in (Component.SGD1, Component.SGD2)
        for name in (sgd.upper(), sgd.lower())
        for slash in ("", "/")
    },
    # A_15868.
    **{f"/{name}": Route(Component.TSL, name, method="GET") for name in ("TSL.xml", "TSL.sha2")},
}
