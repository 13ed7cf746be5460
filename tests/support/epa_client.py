"""The ePA as an app or a connector sees it. Nothing here uses the server's SOAP or SAML code."""

import base64
import functools
import uuid
from datetime import UTC, datetime
from xml.sax.saxutils import escape

from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding
from lxml import etree
from signxml import SignatureConstructionMethod, SignatureMethod, XMLSigner

from kimfd.pki.identity import Identity
from kimfd.pki.oids import Role
from kimfd.sandbox import identities
from tests.support import needs
from tests.support.hosts import pki

_WSS = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-"
NAMES = {
    "soap": "http://www.w3.org/2003/05/soap-envelope",
    "wsa": "http://www.w3.org/2005/08/addressing",
    "wsse": f"{_WSS}wssecurity-secext-1.0.xsd",
    "wsu": f"{_WSS}wssecurity-utility-1.0.xsd",
    "wst": "http://docs.oasis-open.org/ws-sx/ws-trust/200512",
    "ds": "http://www.w3.org/2000/09/xmldsig#",
    "saml2": "urn:oasis:names:tc:SAML:2.0:assertion",
    "hl7": "urn:hl7-org:v3",
    "tel": "http://ws.gematik.de/tel/error/v2.0",
    "phr": "http://ws.gematik.de/fa/phr/v1.1",
    "phra": "http://ws.gematik.de/fd/phrs/I_Authentication_Insurant/v1.1",
    "phrext": "http://ws.gematik.de/fa/phrext/v1.0",
}
TRUST = NAMES["wst"]
ISSUE, ANSWER = f"{TRUST}/RST/Issue", f"{TRUST}/RSTR/ChallengeFinal"
RENEW, CANCEL = f"{TRUST}/RST/Renew", f"{TRUST}/RST/Cancel"
GET_AUDIT_EVENTS = f"{NAMES['phra']}/GetAuditEvents"
SAML_TOKEN = "http://docs.oasis-open.org/wss/oasis-wss-saml-token-profile-1.1#SAMLV2.0"
EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"

AUTHN_PATH = "/authn/I_Authentication_Insurant"
AUDIENCE = "aktensystem.epa.telematik"


@functools.cache
def egk(kvnr, generation=1):
    return Identity.load(identities.egk(pki(), kvnr, generation))


@functools.cache
def institution(telematik_id, role=Role.PRAXIS_ARZT):
    return Identity.load(identities.institution(pki(), telematik_id, role))


@functools.cache
def component(role):
    """The signer of the login or of the authorization."""
    return Identity.load(identities.signer(pki(), role))


def xmlns(*prefixes):
    return " ".join(f'xmlns:{prefix}="{NAMES[prefix]}"' for prefix in prefixes)


def headers(action):
    return {"Content-Type": f'application/soap+xml; action="{action}"; charset=UTF-8'}


def envelope(body, token=None, header=""):
    """All three are XML as text. `token` goes into wsse:Security."""
    if token is not None:
        header += (
            f'<wsse:Security {xmlns("wsse")} soap:mustUnderstand="true">{token}</wsse:Security>'
        )
    return (
        f"<soap:Envelope {xmlns('soap')}><soap:Header>{header}</soap:Header>"
        f"<soap:Body>{body}</soap:Body></soap:Envelope>"
    ).encode()


def trust_request(request_type, token=None):
    """The body of an "Issue", "Renew" or "Cancel"."""
    target = f"<wst:{request_type}Target>{token}</wst:{request_type}Target>" if token else ""
    return (
        f"<wst:RequestSecurityToken {xmlns('wst')}><wst:TokenType>{SAML_TOKEN}</wst:TokenType>"
        f"<wst:RequestType>{TRUST}/{request_type}</wst:RequestType>{target}"
        "</wst:RequestSecurityToken>"
    )


def challenge_response(challenge):
    return (
        f"<wst:RequestSecurityTokenResponse {xmlns('wst')}><wst:SignChallengeResponse>"
        f"<wst:Challenge>{challenge}</wst:Challenge>"
        "</wst:SignChallengeResponse></wst:RequestSecurityTokenResponse>"
    )


def signer(identity, construction, **options):
    is_rsa = isinstance(identity.key, rsa.RSAPrivateKey)
    method = SignatureMethod.SHA256_RSA_MGF1 if is_rsa else SignatureMethod.ECDSA_SHA256
    return XMLSigner(
        construction, **{"signature_algorithm": method, "c14n_algorithm": EXCLUSIVE, **options}
    )


def sign_body(request, card, references=("#body",), **options):
    """The request with a new wsse:Security, in place of any that it has."""
    root = etree.fromstring(request)
    header, body = root
    for old in header.findall("wsse:Security", NAMES):
        header.remove(old)
    body.set(f"{{{NAMES['wsu']}}}Id", "body")
    certificate = base64.b64encode(card.certificate.public_bytes(Encoding.DER)).decode()
    security = etree.fromstring(
        f'<wsse:Security {xmlns("wsse", "wsu")}><wsse:BinarySecurityToken wsu:Id="card"'
        f' ValueType="{_WSS}x509-token-profile-1.0#X509v3">{certificate}</wsse:BinarySecurityToken>'
        "</wsse:Security>"
    )
    header.append(security)
    key_info = etree.fromstring(
        f"<ds:KeyInfo {xmlns('ds', 'wsse')}><wsse:SecurityTokenReference>"
        '<wsse:Reference URI="#card"/></wsse:SecurityTokenReference></ds:KeyInfo>'
    )
    signing = signer(card, SignatureConstructionMethod.detached, **options)
    security.append(
        signing.sign(root, key=card.key, reference_uri=list(references), key_info=key_info)
    )
    return etree.tostring(root)


def assertion(
    now,
    *,
    kvnr=None,
    telematik_id=None,
    issuer="urn:epa:telematik:fmePA",
    audience=AUDIENCE,
    lifetime=24 * 3600,
    name="Praxis Dr. Müller",
):
    """An assertion about an insurant or an institution, for `sign_assertion`."""
    start, end = (datetime.fromtimestamp(time, UTC).isoformat() for time in (now, now + lifetime))
    subject, root = ("subject", 8) if kvnr else ("organization", 188)
    return (
        f'<saml2:Assertion {xmlns("saml2")} ID="_{uuid.uuid4()}" IssueInstant="{start}"'
        f' Version="2.0"><saml2:Issuer>{issuer}</saml2:Issuer>'
        f'<ds:Signature {xmlns("ds")} Id="placeholder"/>'
        f"<saml2:Subject><saml2:NameID>CN={escape(name)}</saml2:NameID>"
        '<saml2:SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:bearer"/>'
        f'</saml2:Subject><saml2:Conditions NotBefore="{start}" NotOnOrAfter="{end}">'
        f"<saml2:AudienceRestriction><saml2:Audience>{audience}</saml2:Audience>"
        "</saml2:AudienceRestriction></saml2:Conditions>"
        f'<saml2:AuthnStatement AuthnInstant="{start}"><saml2:AuthnContext>'
        "<saml2:AuthnContextClassRef>urn:oasis:names:tc:SAML:2.0:ac:classes:Smartcard"
        "</saml2:AuthnContextClassRef></saml2:AuthnContext></saml2:AuthnStatement>"
        "<saml2:AttributeStatement>"
        '<saml2:Attribute Name="http://schemas.xmlsoap.org/ws/2005/05/identity/claims/name">'
        f"<saml2:AttributeValue>{escape(name)}</saml2:AttributeValue></saml2:Attribute>"
        f'<saml2:Attribute Name="urn:gematik:subject:{subject}-id"><saml2:AttributeValue>'
        f'<hl7:InstanceIdentifier {xmlns("hl7")} root="1.2.276.0.76.4.{root}"'
        f' extension="{kvnr or telematik_id}"/></saml2:AttributeValue></saml2:Attribute>'
        "</saml2:AttributeStatement></saml2:Assertion>"
    )


def sign_assertion(unsigned, identity, reference=None, **options):
    signed = signer(identity, SignatureConstructionMethod.enveloped, **options).sign(
        etree.fromstring(unsigned),
        key=identity.key,
        cert=[identity.certificate],
        reference_uri=reference,
    )
    return etree.tostring(signed, encoding="unicode")


def institution_token(telematik_id, now, role=Role.PRAXIS_ARZT, **fields):
    """What a connector signs with the institution's card."""
    unsigned = assertion(now, telematik_id=telematik_id, **fields)
    return sign_assertion(unsigned, institution(telematik_id, role))


def content(answer):
    """The child of a reply's body."""
    [child] = etree.fromstring(answer.body).find("soap:Body", NAMES)
    return child


def text(answer, path):
    return etree.fromstring(answer.body).findtext(f".//{path}", namespaces=NAMES)


def token_in(answer):
    assert answer.status == 200, answer
    return etree.tostring(content(answer).find(".//saml2:Assertion", NAMES), encoding="unicode")


def fault(answer):
    """The status, with the name of the tel:Error, or else the subcode, or else the code."""
    name = text(answer, "tel:EventID") or text(answer, "soap:Subcode/soap:Value")
    return answer.status, name or text(answer, "soap:Code/soap:Value")


def error_text(answer):
    return text(answer, "tel:ErrorText")


def official(*parts):
    """A file in gematik's folder of WSDLs and schemas."""
    return needs.shared("epa", "data", "api-telematik-3.1.2", *parts)


@functools.cache
def official_schema(name):
    parser = etree.XMLParser(resolve_entities=False, no_network=True)
    return etree.XMLSchema(etree.parse(official("fd", "phr", name), parser))


class Login:
    """The calls of I_Authentication_Insurant. `post` takes a body and headers."""

    def __init__(self, post):
        self.post = post

    @classmethod
    def as_gateway(cls, case):
        return cls(functools.partial(case.post, "behind_gateway", AUTHN_PATH))

    @classmethod
    def as_connector(cls, case):
        return cls(functools.partial(case.post, "authz", AUTHN_PATH))

    async def challenge(self):
        answer = await self.post(envelope(trust_request("Issue")), headers(ISSUE))
        assert answer.status == 200, answer
        return text(answer, "wst:Challenge")

    async def answer(self, challenge, card):
        request = sign_body(envelope(challenge_response(challenge)), card)
        return await self.post(request, headers(ANSWER))

    async def token(self, card):
        return token_in(await self.answer(await self.challenge(), card))

    async def renew(self, token):
        return await self.post(envelope(trust_request("Renew", token)), headers(RENEW))

    async def log_out(self, token):
        return await self.post(envelope(trust_request("Cancel", token)), headers(CANCEL))

    async def audit_events(self, token):
        request = envelope(f"<phra:GetAuditEvents {xmlns('phra')}/>", token)
        return await self.post(request, headers(GET_AUDIT_EVENTS))


async def log_in(case, kvnr, generation=1):
    """The token of an insurant, from the login of an `EPACase`."""
    return await Login.as_gateway(case).token(egk(kvnr, generation))
