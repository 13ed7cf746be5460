"""An insured person's app in small: log in, activate a device, store a key and fetch it.

    twistd -n kimfd --sandbox DIR
    python docs/epa_client.py DIR

It needs lxml and signxml, and nothing of kimfd.
"""

import base64
import email
import email.policy
import http.client
import json
import os
import re
import ssl
import sys
import time
from pathlib import Path
from urllib.parse import urlencode, urljoin, urlsplit
from uuid import uuid4

import lxml.html
import signxml
from lxml import etree
from lxml.builder import ElementMaker

WSS = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-"
TRUST = "http://docs.oasis-open.org/ws-sx/ws-trust/200512"
SAML_TOKEN = "http://docs.oasis-open.org/wss/oasis-wss-saml-token-profile-1.1#SAMLV2.0"
X509_TOKEN = WSS + "x509-token-profile-1.0#X509v3"
SERVICES = "http://ws.gematik.de/fd/phrs/"
WSU_ID = f"{{{WSS}wssecurity-utility-1.0.xsd}}Id"


def namespace(prefix, uri):
    return ElementMaker(namespace=uri, nsmap={prefix: uri})


soap = namespace("soap", "http://www.w3.org/2003/05/soap-envelope")
wsa = namespace("wsa", "http://www.w3.org/2005/08/addressing")
wsse = namespace("wsse", WSS + "wssecurity-secext-1.0.xsd")
wst = namespace("wst", TRUST)
ds = namespace("ds", "http://www.w3.org/2000/09/xmldsig#")
phr = namespace("phr", "http://ws.gematik.de/fa/phr/v1.1")
phrs = namespace("phrs", SERVICES + "AuthorizationService/v1.1")


class Fault(Exception):
    def __init__(self, reply):
        self.name = reply.findtext(".//{*}EventID") or reply.findtext(".//{*}Subcode/{*}Value")
        self.text = reply.findtext(".//{*}ErrorText") or reply.findtext(".//{*}Reason/{*}Text")
        super().__init__(self.name, self.text)


def connect(sandbox):
    context = ssl.create_default_context(cafile=sandbox["ca"])
    port = sandbox["epa"]["ports"]["gateway"]
    return http.client.HTTPSConnection("127.0.0.1", port, context=context, timeout=30)


def addressing(action):
    return wsa.Action(action), wsa.MessageID(uuid4().urn)


class Session:
    """One TLS connection with its login. A fault ends it."""

    def __init__(self, sandbox, insurant, device_id):
        self.connection = connect(sandbox)
        self.kvnr = insurant["kvnr"]
        self.community = sandbox["epa"]["home_community_id"]
        self.device_id = device_id
        self.assertion = self.log_in(insurant["card"])

    def post(self, path, action, envelope):
        content_type = f'application/soap+xml; charset=UTF-8; action="{action}"'
        body = etree.tostring(envelope)
        self.connection.request("POST", path, body, {"Content-Type": content_type})
        response = self.connection.getresponse()
        reply = etree.fromstring(response.read(), etree.XMLParser(resolve_entities=False))
        if response.status != 200:
            self.connection.close()
            raise Fault(reply)
        return reply

    def log_in(self, card):
        path, action = "/authn/I_Authentication_Insurant", TRUST + "/RST/Issue"
        ask = wst.RequestSecurityToken(wst.TokenType(SAML_TOKEN), wst.RequestType(TRUST + "/Issue"))
        envelope = soap.Envelope(soap.Header(*addressing(action)), soap.Body(ask))
        challenge = self.post(path, action, envelope).findtext(".//{*}Challenge")

        # The card signs the whole body, and its certificate travels in the header.
        action = TRUST + "/RSTR/ChallengeFinal"
        certificate = re.search("-\n([^-]+)", Path(card["cert"]).read_text())[1]
        token = wsse.BinarySecurityToken(certificate, {WSU_ID: "card"}, ValueType=X509_TOKEN)
        token.set("EncodingType", WSS + "soap-message-security-1.0#Base64Binary")
        security = wsse.Security(token)
        answer = wst.RequestSecurityTokenResponse(
            wst.SignChallengeResponse(wst.Challenge(challenge))
        )
        envelope = soap.Envelope(
            soap.Header(*addressing(action), security), soap.Body(answer, {WSU_ID: "body"})
        )
        signer = signxml.XMLSigner(
            signxml.methods.detached,
            signature_algorithm="ecdsa-sha256",
            c14n_algorithm="http://www.w3.org/2001/10/xml-exc-c14n#",
        )
        where = ds.KeyInfo(
            wsse.SecurityTokenReference(wsse.Reference(URI="#card", ValueType=X509_TOKEN))
        )
        key = Path(card["key"]).read_bytes()
        security.append(signer.sign(envelope, key=key, reference_uri="#body", key_info=where))
        # As bytes, the assertion keeps every namespace declaration that its signature covers.
        return etree.tostring(self.post(path, action, envelope).find(".//{*}Assertion"))

    def authorize(self, interface, service, operation, *parameters):
        record = phrs.RecordIdentifier(
            phr.InsurantId(root="1.2.276.0.76.4.8", extension=self.kvnr),
            phr.HomeCommunityId(self.community),
        )
        device = phrs.DeviceID(phr.Device(self.device_id), DisplayName="Example client")
        envelope = soap.Envelope(
            soap.Header(wsse.Security(etree.fromstring(self.assertion))),
            soap.Body(phrs(operation, *parameters, record, device)),
        )
        return self.post(f"/authz/{interface}", f"{SERVICES}{service}/v1.0#{operation}", envelope)

    def fetch_key(self):
        """The key's ciphertext, if there is one yet, and what the assertion permits."""
        reply = self.authorize(
            "I_Authorization_Insurant", "AuthorizationInsurantService", "GetAuthorizationKey"
        )
        assertion = base64.b64decode(reply.findtext(".//{*}AuthorizationAssertion"))
        ciphertext = base64.b64decode(reply.findtext(".//{*}Ciphertext", ""))
        return ciphertext, etree.fromstring(assertion).findtext(".//{*}Action")

    def store_key(self, ciphertext, replace):
        container = phrs.EncryptedKeyContainer(
            phrs.Ciphertext(base64.b64encode(ciphertext).decode()),
            phrs.AssociatedData("example"),
            algorithm="http://www.w3.org/2009/xmlenc11#aes256-gcm",
        )
        kind = phrs.AuthorizationType("DOCUMENT_AUTHORIZATION")
        key = phrs.AuthorizationKey(container, kind, actorID=self.kvnr, validTo="9999-12-31")
        operation = "ReplaceAuthorizationKey" if replace else "PutAuthorizationKey"
        self.authorize(
            "I_Authorization_Management_Insurant", "AuthorizationService", operation, key
        )


def await_link(outbox, old_mails):
    for _ in range(300):
        new_mails = set(outbox.glob("*.eml")) - old_mails
        for file in sorted(new_mails, key=os.path.getmtime, reverse=True):
            mail = email.message_from_bytes(file.read_bytes(), policy=email.policy.default)
            if "freischalten" in mail["Subject"].lower():
                return re.search(r"https://\S+", mail.get_body(["plain"]).get_content())[0]
        time.sleep(0.1)
    sys.exit(f"No activation mail has arrived in {outbox}.")


def confirm(sandbox, link):
    """What the owner does in a browser: open the page, and press its button."""
    browser, path = connect(sandbox), urlsplit(link).path
    browser.request("GET", path)
    form = lxml.html.fromstring(browser.getresponse().read()).forms[0]
    button = form.find(".//button[@value='confirm']")
    fields = [*form.form_values(), (button.get("name"), button.get("value"))]
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    browser.request("POST", urljoin(path, form.action), urlencode(fields), headers)
    status = browser.getresponse().status
    browser.close()
    if status != 200:
        sys.exit(f"The activation page answered {status}.")


def main(folder):
    sandbox = json.loads((folder / "sandbox.json").read_text())
    insurant, outbox = sandbox["epa"]["insurants"][0], Path(sandbox["epa"]["outbox"])

    old_mails = set(outbox.glob("*.eml"))
    try:
        Session(sandbox, insurant, device_id="").fetch_key()
        sys.exit("A device without an id was let in.")
    except Fault as fault:
        if fault.name != "DEVICE_UNKNOWN":
            raise
        device_id = fault.text  # a real app keeps it
    print(f"Logged in as {insurant['kvnr']}; DEVICE_UNKNOWN gave this device an id.")

    confirm(sandbox, await_link(outbox, old_mails))
    print("Activated the device with the link from the mail.")

    session = Session(sandbox, insurant, device_id)
    old_key, permitted = session.fetch_key()
    print(f"Logged in again, with {permitted}.")

    key = os.urandom(64)  # a real app encrypts the record's keys with those from the two SGDs
    session.store_key(key, replace=bool(old_key))
    fetched, permitted = session.fetch_key()
    session.connection.close()
    if fetched != key:
        sys.exit("Another key came back.")
    print(f"Stored a key and fetched it, with {permitted}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__))
