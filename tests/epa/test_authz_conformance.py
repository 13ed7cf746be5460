"""The component against what others have made: gematik's files, zeep and xmlsec1."""

import base64
import copy
import re
import subprocess
import sys
from datetime import date, datetime
from pathlib import Path

import requests
import zeep
from lxml import etree
from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.threads import blockingCallFromThread, deferToThread
from twisted.trial.unittest import TestCase

from kimfd.epa.authz.component import SCHEMA
from kimfd.pki.oids import Role
from tests.support import authz, epa_client, needs
from tests.support.authz import (
    APP,
    APP_MANAGEMENT,
    DEVICE,
    NAMES,
    OWNER,
    PHARMACY,
    PRACTICE,
    TI,
    TI_MANAGEMENT,
    AuthzCase,
    assertion_in,
    body,
    device,
    key,
    outcome,
    parameter,
    record,
)
from tests.support.epa import HOME_COMMUNITY_ID, INTERNET_NAME, TI_NAME, signer
from tests.support.hosts import scratch
from tests.support.sandboxes import SandboxProcess

RECORDED = [
    (APP, "recorded-flow/04_getkey_new_device_request", "DEVICE_UNKNOWN"),
    (APP, "recorded-flow/10_getkey_request", "OK"),
    (APP_MANAGEMENT, "recorded-other/putkey_request", "OK"),
]


def sample(name):
    return needs.shared("epa", "data", "samples", name).read_text()


def variations(valid):
    """The request with one element or attribute missing, doubled, or given another value."""
    values = ["", "x", "x" * 50, "x" * 51, "A" * 160, "A" * 164, "A" * 10240, "A" * 10244]
    values += ["A" * 136532, "A" * 136536, "2030-02-30", "2030-02-28Z", "urn:oid:1.02", "urn:oid:1"]
    values += ["x123456789", "X12345678", "ACCOUNT_AUTHORIZATION", "OTHER_AUTHORIZATION"]
    changes = [
        lambda element: element.getparent().remove(element),
        lambda element: element.addnext(copy.deepcopy(element)),
        lambda element: element.getparent().insert(0, element),
        lambda element: element.set("more", "1"),
        *(lambda element, value=value: setattr(element, "text", value) for value in values),
    ]
    for index, original in enumerate(valid.iterdescendants()):
        own = [lambda element, name=name: element.attrib.pop(name) for name in original.attrib]
        own += [
            lambda e, n=name, v=value: e.set(n, v) for name in original.attrib for value in values
        ]
        for change in changes + own:
            varied = copy.deepcopy(valid)
            change(list(varied.iterdescendants())[index])
            yield varied


class SchemaTests(TestCase):
    def test_ours_judges_as_the_official_one_does(self):
        ours, official = etree.XMLSchema(file=SCHEMA), authz.official_schema()
        here = record(), device()
        verdicts = set()
        for request in [
            body("GetAuthorizationKey", *here),
            body("PutAuthorizationKey", key(OWNER), *here, "<NotificationInfoRepresentative/>"),
            body("ReplaceAuthorizationKey", key(OWNER), *here),
            body("DeleteAuthorizationKey", record(), parameter("ActorID", OWNER), device()),
            body("GetAuthorizationList", *here),
            body("GetAuditEvents", *here),
            body("PutNotificationInfo", *here, parameter("NewNotificationInfo", "a@b.de")),
            body("CheckRecordExists", authz.kvnr_parameter()),
        ]:
            valid = etree.fromstring(request)
            ours.assertValid(valid)
            for varied in variations(valid):
                # The one difference: A_14768 allows an empty HomeCommunityId.
                empty = varied.findtext(".//phr:HomeCommunityId", None, NAMES) == ""
                verdict = ours.validate(varied)
                self.assertEqual(verdict, empty or official.validate(varied), official.error_log)
                verdicts.add(verdict)
        self.assertEqual(verdicts, {True, False})


class RecordingTests(AuthzCase):
    async def replay(self, interface, name, request):
        content_type = re.search(r"(?im)^Content-Type: (.*)", sample(f"{name}.headers"))[1]
        fields = {"Content-Type": content_type.strip()}
        return outcome(await self.send(interface, request.encode(), fields))

    async def test_as_recorded_they_fail_only_at_the_assertion(self):
        await self.begin()
        for interface, name, _ in RECORDED:
            found = await self.replay(interface, name, sample(f"{name}.xml"))
            self.assertEqual(found, "ASSERTION_INVALID")

    async def test_they_succeed_with_our_assertion_and_identifiers(self):
        await self.begin()
        await self.put(key(OWNER))
        for interface, name, expected in RECORDED:
            request = sample(f"{name}.xml")
            for pattern, ours in [
                (r'(?<=extension=")X\d{9}', OWNER),
                (r"urn:oid:[0-9.]+", HOME_COMMUNITY_ID),
                (r"(?<=:Device>)[^<\s]+", base64.b64encode(DEVICE).decode()),
                (r"(?s)<saml2:Assertion .*</saml2:Assertion>", self.token),
            ]:
                request = re.sub(pattern, ours, request)
            self.assertEqual(await self.replay(interface, name, request), expected)


class AssertionTests(AuthzCase):
    async def xmlsec(self, assertion):
        file = scratch(self) / "assertion.xml"
        file.write_bytes(assertion)
        command = [needs.program("xmlsec1"), "--verify", "--enabled-key-data", "key-name"]
        if b"--lax-key-search" in subprocess.check_output([command[0], "--help-verify"]):
            command.append("--lax-key-search")
        command += ["--pubkey-cert-pem", signer(Role.EPA_AUTHZ)["cert"]]
        command += ["--id-attr:ID", f"{NAMES['saml2']}:Assertion", file]
        return await deferToThread(subprocess.run, command, capture_output=True, timeout=30)

    async def test_xmlsec1_verifies_it(self):
        await self.begin()
        await self.put(key(OWNER), key(PRACTICE))
        for answer in await self.fetch(), await self.fetch_as(self.institution()):
            result = await self.xmlsec(assertion_in(answer))
            self.assertEqual(result.returncode, 0, result.stderr)
        changed = assertion_in(answer).replace(b"DOCUMENT_", b"RECOVERY_")
        self.assertNotEqual((await self.xmlsec(changed)).returncode, 0)

    async def test_it_has_the_shape_of_the_recorded_one(self):
        def shape(assertion):
            assertion.remove(assertion.find("ds:Signature", NAMES))
            return [(e.tag, sorted(e.attrib), e.get("Name")) for e in assertion.iter()]

        await self.begin()
        ours = etree.fromstring(assertion_in(await self.fetch()))
        authz.official_schema().assertValid(ours)
        recorded = etree.fromstring(sample("recorded-flow/11_authorization_assertion.xml"))
        self.assertEqual(shape(ours), shape(recorded))

    async def test_what_it_says(self):
        def says(answer):
            assertion = etree.fromstring(assertion_in(answer))
            times = assertion.xpath("saml2:Conditions/@*", namespaces=NAMES)
            seconds = sorted(datetime.fromisoformat(time).timestamp() for time in times)
            self.assertEqual(seconds, [self.now, self.now + 900])
            path = (
                "saml2:Issuer/text() | .//saml2:Audience/text() | saml2:AttributeStatement//text()"
                " | .//@extension | .//@DisplayName | */@Resource | .//saml2:Action/text()"
            )
            return assertion.xpath(path, namespaces=NAMES)

        await self.begin()
        issuer, resource = f"https://{TI_NAME}/authz", [OWNER, HOME_COMMUNITY_ID]
        handy = ["Erikas Handy", base64.b64encode(DEVICE).decode()]
        decision = [OWNER, "ACCOUNT_AUTHORIZATION"]
        self.assertEqual(
            says(await self.fetch()),
            [issuer, INTERNET_NAME, OWNER, *resource, "REGISTERED", *handy, *decision],
        )
        await self.put(key(OWNER), key(PRACTICE))
        self.assertEqual(
            says(await self.fetch_as(self.institution())),
            [issuer, TI_NAME, PRACTICE, *resource, "ACTIVATED", PRACTICE, "DOCUMENT_AUTHORIZATION"],
        )


class LocalTransport(zeep.Transport):
    """It reads only files, and posts only to the case's host. An address is an interface's name."""

    def __init__(self, case):
        super().__init__()
        self._case = case

    def load(self, url):
        return authz.corrected(url)

    def post(self, address, message, headers):
        answer = blockingCallFromThread(
            reactor, lambda: Deferred.fromCoroutine(self._case.send(address, message, headers))
        )
        response = requests.Response()
        response.status_code, response._content = answer.status, answer.body
        response.headers.update(answer.headers.items())
        return response


class ZeepTests(AuthzCase):
    async def test_all_eleven_operations(self):
        await self.begin()
        wsdl = str(epa_client.official("fd", "phr", "AuthorizationService.wsdl"))
        settings = zeep.Settings(forbid_entities=False)
        client = zeep.Client(wsdl, transport=LocalTransport(self), settings=settings)
        called = set()

        def call(interface, operation, token=self.token, **parameters):
            called.add((interface, operation))
            service = client.create_service(f"{{{authz.PHRS}}}{interface}Binding", interface)
            security = list(etree.fromstring(epa_client.envelope("", token))[0])
            return deferToThread(service[operation], _soapheaders=security, **parameters)

        def key_of(actor, secret):
            container = {"Ciphertext": secret, "AssociatedData": "data", "algorithm": "urn:x:y"}
            return {
                "actorID": actor,
                "validTo": date(2999, 1, 1),
                "EncryptedKeyContainer": container,
                "AuthorizationType": "DOCUMENT_AUTHORIZATION",
            }

        insurant = {"root": "1.2.276.0.76.4.8", "extension": OWNER}
        ti = {"RecordIdentifier": {"InsurantId": insurant, "HomeCommunityId": HOME_COMMUNITY_ID}}
        app = {**ti, "DeviceID": {"Device": DEVICE, "DisplayName": "Erikas Handy"}}

        def manage(operation, **parameters):
            return call(APP_MANAGEMENT, operation, **app, **parameters)

        await call(TI_MANAGEMENT, "PutAuthorizationKey", AuthorizationKey=key_of(OWNER, b"0"), **ti)
        await manage("PutAuthorizationKey", AuthorizationKey=key_of(PRACTICE, b"1"))
        await manage("PutAuthorizationKey", AuthorizationKey=key_of(PHARMACY, b"2"))
        await manage("ReplaceAuthorizationKey", AuthorizationKey=key_of(PRACTICE, b"3"))
        await manage("DeleteAuthorizationKey", ActorID=PHARMACY)
        await manage("PutNotificationInfo", NewNotificationInfo="neu@example.org")
        await call(TI_MANAGEMENT, "CheckRecordExists", None, KVNR=insurant)
        reply = await call(APP, "GetAuthorizationKey", **app)
        self.assertEqual(reply.AuthorizationKey.EncryptedKeyContainer.Ciphertext, b"0")
        reply = await call(TI, "GetAuthorizationKey", self.institution(), **ti)
        self.assertEqual(reply.AuthorizationKey.EncryptedKeyContainer.Ciphertext, b"3")
        reply = await manage("GetAuthorizationList")
        self.assertEqual([each.actorID for each in reply.AuthorizationKey], [PRACTICE])
        reply = await call(TI_MANAGEMENT, "GetAuthorizationList", self.institution())
        self.assertEqual([each.InsurantId.extension for each in reply.AuthorizationInfo], [OWNER])
        self.assertEqual(len(await manage("GetAuditEvents")), 8)
        with self.assertRaises(zeep.exceptions.Fault) as caught:
            await manage("DeleteAuthorizationKey", ActorID=PHARMACY)
        self.assertEqual(caught.exception.detail.findtext(".//tel:Code", None, NAMES), "7910")
        self.assertEqual(len(called), 11)


class ExampleTests(TestCase):
    def test_the_example_client_works_and_can_be_run_again(self):
        sandbox = SandboxProcess(self, scratch(self))
        command = [sys.executable, Path(needs.PROJECT, "docs", "epa_client.py"), sandbox.folder]
        for permitted in ("ACCOUNT_AUTHORIZATION", "DOCUMENT_AUTHORIZATION"):
            result = subprocess.run(command, capture_output=True, text=True, timeout=60)
            self.assertEqual((result.returncode, result.stderr), (0, ""))
            self.assertIn(f"Logged in again, with {permitted}.", result.stdout)
            self.assertIn(
                "Stored a key and fetched it, with DOCUMENT_AUTHORIZATION.", result.stdout
            )
