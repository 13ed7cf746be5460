"""The messages and faults of I_Authentication_Insurant, four of whose operations are WS-Trust."""

import functools

from kimfd.epa import audit
from kimfd.epa.saml.signatures import reread
from kimfd.epa.settings import EPASettings
from kimfd.epa.soap.envelope import Invalid
from kimfd.epa.soap.faults import Blame, Error, Fault, TelematikFault, technical_error
from kimfd.epa.soap.names import WST, Namespace, text_of
from kimfd.epa.soap.service import Faults
from kimfd.safexml import Element

PHRA = Namespace("phra", "http://ws.gematik.de/fd/phrs/I_Authentication_Insurant/v1.1")

REQUEST = WST["RequestSecurityToken"]
RESPONSE = WST["RequestSecurityTokenResponse"]

_SAML_TOKEN = "http://docs.oasis-open.org/wss/oasis-wss-saml-token-profile-1.1#SAMLV2.0"

INTERNAL_ERROR = Error("INTERNAL_ERROR", 7720)
SYNTAX_ERROR = Error("SYNTAX_ERROR", 7730, "Fehlerhafte Aufrufparameter")
ASSERTION_INVALID = Error("ASSERTION_INVALID", 7740, "Authentifizierungsbestätigung ungültig")


def invalid_request(cause: str) -> Fault:
    return Fault(cause, subcode=(WST, "InvalidRequest"))


def invalid_card() -> Fault:
    return Fault("the certificate is not accepted", subcode=(WST, "InvalidSecurityToken"))


def unable_to_renew(cause: str) -> Fault:
    return Fault(cause, subcode=(WST, "UnableToRenew"))


def _request_failed(cause: str) -> Fault:
    return Fault(cause, Blame.RECEIVER, (WST, "RequestFailed"))


TRUST_FAULTS = Faults(invalid=invalid_request, failed=_request_failed)
AUDIT_FAULTS = Faults(
    invalid=lambda cause: TelematikFault(SYNTAX_ERROR, 400),
    failed=functools.partial(technical_error, error=INTERNAL_ERROR),
)


def expect(request: Element, request_type: str) -> None:
    """WS-Trust's schema leaves the content of a request open, so it says nothing about this."""
    if text_of(request, WST["RequestType"]) != f"{WST.uri}/{request_type}":
        raise Invalid(f"the RequestType must be {request_type}")
    if request_type != "Cancel" and text_of(request, WST["TokenType"]) != _SAML_TOKEN:
        raise Invalid("the TokenType must be SAML 2.0")


def challenge_in(response: Element) -> str:
    challenge = text_of(response, f"{WST['SignChallengeResponse']}/{WST['Challenge']}")
    if challenge is None:
        raise Invalid("there must be exactly one challenge")
    return challenge


def challenge_reply(request: Element, challenge: str) -> Element:
    return _response(request, WST("SignChallenge", WST("Challenge", challenge)))


def login_reply(request: Element, token: bytes) -> Element:
    return WST("RequestSecurityTokenResponseCollection", token_reply(request, token))


def token_reply(request: Element, token: bytes) -> Element:
    return _response(request, WST("RequestedSecurityToken", reread(token)))


def logout_reply(request: Element) -> Element:
    return _response(request, WST("RequestedTokenCancelled"))


def audit_reply(events: list[audit.Event], settings: EPASettings) -> Element:
    return PHRA("GetAuditEventsResponse", *audit.render(events, settings))


def _response(request: Element, content: Element) -> Element:
    # WS-Trust 1.3, 3.2: a request's Context is echoed.
    return WST("RequestSecurityTokenResponse", content, Context=request.get("Context"))
