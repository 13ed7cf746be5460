"""The login against gematik's recordings, WSDL and schemas."""

import functools
import re

import requests
import zeep
from lxml import etree
from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.threads import blockingCallFromThread, deferToThread
from zeep.wsse.utils import get_security_header

from kimfd.epa.authn import Authentication
from kimfd.epa.saml import AssertionChecker
from kimfd.pki.oids import Role
from tests.support import epa_client as client
from tests.support import needs
from tests.support.epa_client import NAMES, egk, fault, headers, sign_body
from tests.support.epa_system import ERIKA, SystemCase, call


def sample(name):
    return needs.shared("epa", "data", "samples", name).read_bytes()


def trust(name, content):
    element = etree.Element(f"{{{NAMES['wst']}}}{name}", nsmap={"wst": NAMES["wst"]})
    if isinstance(content, str):
        element.text = content
    else:
        element.append(content)
    return element


class Direct(zeep.Transport):
    """Hands zeep's requests to the handler, whatever address the WSDL names."""

    def __init__(self, post):
        super().__init__()
        self._post = post
        self.answers = []

    def post(self, address, message, fields):
        if client.ANSWER in fields["Content-Type"]:
            message = sign_body(message, egk(ERIKA))
        answer = blockingCallFromThread(
            reactor, lambda: Deferred.fromCoroutine(self._post(message, fields))
        )
        self.answers.append(answer)
        response = requests.Response()
        response.status_code, response._content = answer.status, answer.body
        response.headers.update(answer.headers.items())
        return response


class Bearer:
    """Adds the token after zeep's WS-Addressing, which would strip its signed `xsd` prefix."""

    def __init__(self, token):
        self._token = token

    def apply(self, envelope, fields):
        get_security_header(envelope).append(self._token)
        return envelope, fields

    def verify(self, envelope):
        """Replies are not signed."""


class OurSchemaTests(SystemCase):
    def settings(self):
        return {}

    async def setUp(self):
        super().setUp()
        system, signer = self.new_system(**self.settings()), client.component(Role.EPA_AUTHN)
        authn = Authentication(system, signer, AssertionChecker(system, [signer.certificate]))
        self.post = functools.partial(call, authn.interfaces["I_Authentication_Insurant"])
        await self.add_record(ERIKA)

    async def test_the_recorded_challenge_request(self):
        request = sample("recorded-flow/00_login_challenge_request.xml")
        answer = await self.post(request, headers(client.ISSUE))
        recorded = etree.fromstring(sample("recorded-flow/01_login_challenge_response.xml"))
        self.assertEqual(
            [element.tag for element in etree.fromstring(answer.body).iter()],
            [element.tag for element in recorded.iter()],
        )
        for path in ("wsa:Action", "wsa:RelatesTo"):
            expected = recorded.findtext(f".//{path}", namespaces=NAMES)
            self.assertEqual(client.text(answer, path), expected)

    async def test_recorded_logins_succeed_with_our_card(self):
        for name, as_recorded in (
            ("recorded-flow/02_login_token_request.xml", "wst:InvalidSecurityToken"),
            ("ios-client/login_create_token_request.xml", "wst:InvalidRequest"),
        ):
            answer = await self.post(sample(name), headers(client.ANSWER))
            self.assertEqual(fault(answer), (400, as_recorded))
            challenge = (await client.Login(self.post).challenge()).encode()
            request = re.sub(rb"(?<=Challenge>)[^<]+", challenge, sample(name))
            answer = await self.post(sign_body(request, egk(ERIKA)), headers(client.ANSWER))
            self.assertIn(ERIKA, client.token_in(answer))

    async def test_zeep_calls_every_operation(self):
        wsdl = client.official("fd", "phr", "AuthenticationService.wsdl")
        transport = Direct(self.post)
        await deferToThread(self.drive, wsdl, transport)
        schema = client.official_schema("AuthenticationService.xsd")
        *replies, refusal = transport.answers
        for answer in replies:
            schema.assertValid(client.content(answer))
        schema.assertValid(client.content(refusal).find(".//tel:Error", NAMES))
        path = "//*[local-name() = 'output' or local-name() = 'fault']/@*[local-name() = 'Action']"
        self.assertEqual(
            [client.text(answer, "wsa:Action") for answer in transport.answers],
            etree.parse(wsdl).xpath(path),
        )

    def drive(self, wsdl, transport):
        settings = zeep.Settings(forbid_entities=False)
        app = zeep.Client(str(wsdl), transport=transport, settings=settings)
        service = app.service

        def request(kind, *more):
            request_type = trust("RequestType", f"{client.TRUST}/{kind}")
            return [trust("TokenType", client.SAML_TOKEN), request_type, *more]

        def token():
            return etree.fromstring(client.token_in(transport.answers[-1]))

        [asked] = service.LoginCreateChallenge(_value_1=request("Issue"))._value_1
        response = trust("SignChallengeResponse", trust("Challenge", asked.Challenge))
        service.LoginCreateToken(_value_1=[response])
        service.RenewToken(_value_1=request("Renew", trust("RenewTarget", token())))
        cancellation, bearer = request("Cancel", trust("CancelTarget", token())), Bearer(token())
        service.LogoutToken(_value_1=cancellation)
        app.wsse = bearer
        events = service.GetAuditEvents().AuditMessage
        codes = [event.EventIdentification.EventID.code for event in events]
        self.assertEqual(codes, ["PHR-110", "PHR-112", "PHR-120"])
        app.wsse = None
        self.assertRaises(zeep.exceptions.Fault, service.GetAuditEvents)


class OfficialSchemaTests(OurSchemaTests):
    def settings(self):
        return {"schemas": client.official()}
