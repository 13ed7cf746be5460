"""Our REST requests, and the sandbox's replies, against gematik's OpenAPI files."""

import json
import re

import jsonschema_rs
import yaml

from kimfd.sandbox.directory.maintenance import Call, Maintenance
from kimfd.ti.directory.errors import DirectoryRefused
from tests.support import needs
from tests.support.directory import (
    ALICE,
    BOB,
    CLINIC,
    DORA,
    PRACTICE,
    DirectoryCase,
    usual_identities,
)

VERSIONS = ("1.1.2", "1.1.4", "1.4.9")


class Interface:
    def __init__(self, version):
        file = needs.shared("kim", "data", "vzd", f"DirectoryApplicationMaintenance-{version}.yaml")
        self.document = yaml.load(file.read_bytes(), yaml.CSafeLoader)
        self.schemas = self.document["components"]["schemas"]

    def operation(self, call):
        (operation,) = (
            methods[call.method.lower()]
            for template, methods in self.document["paths"].items()
            if re.fullmatch(re.sub(r"{\w+}", "[^/]+", template), "/" + "/".join(call.path))
        )
        return operation

    def faults(self, described, body):
        schema = described["content"]["application/json"]["schema"]
        validator = jsonschema_rs.Draft4Validator(
            {"allOf": [schema], "components": {"schemas": self.schemas}}
        )
        return [error.message for error in validator.iter_errors(body)]


class InterfaceTests(DirectoryCase):
    async def test_our_requests(self):
        await self.client.publish(PRACTICE, ALICE, "1.5")
        await self.client.publish(PRACTICE, BOB, "1.0")
        await self.client.withdraw(PRACTICE, ALICE)
        await self.client.withdraw(PRACTICE, BOB)
        self.assertEqual(set(self.vzd.writes), {"POST", "PUT", "DELETE"})
        for version in VERSIONS:
            interface = Interface(version)
            if version != "1.4.9":
                # Defect: `dn` is both required and read-only. By OpenAPI 3.0, such a property is
                # required only in responses.
                interface.schemas["FAD1"].pop("required").remove("dn")
            for call in self.vzd.calls:
                operation = interface.operation(call)
                known = {each["name"] for each in operation["parameters"] if each["in"] == "query"}
                # 1.4.9 has dropped the `fad` parameter, by which the older ones learn who calls.
                dropped = {"fad"} if (version, call.method) == ("1.4.9", "POST") else set()
                self.assertEqual(call.query.keys() - known, dropped)
                self.assertEqual(bool(call.body), "requestBody" in operation)
                if call.body:
                    body = json.loads(call.body)
                    self.assertEqual(call.content_type, "application/json")
                    self.assertEqual(body.keys(), {"mail", "komLeData"})
                    self.assertEqual(interface.faults(operation["requestBody"], body), [])

    def test_the_sandboxs_replies(self):
        certificate = usual_identities()[0].certificate
        self.vzd.entries.ensure("1-3", name="Dr. A", certificate=certificate, max_addresses=1)
        maintenance, interfaces = Maintenance(self.vzd.entries), list(map(Interface, VERSIONS))
        new = ("DirectoryEntries", "1-3", "KOM-LE_Fachdaten")
        ours = (*new, "a")
        for method, path, body, status in [
            ("GET", ours, None, 404),
            ("PUT", ours, {}, 404),
            ("DELETE", ours, None, 404),
            ("POST", new, {"mail": [ALICE.text, BOB.text]}, 400),
            ("POST", new, {"mail": [ALICE.text]}, 201),
            ("POST", new, {"mail": [ALICE.text]}, 400),
            ("PUT", ours, {"komLeData": [{"mail": BOB.text, "version": "1.5"}]}, 400),
            ("PUT", ours, {"mail": ["b@c"], "komLeData": [{"mail": "b@c", "version": "1.5"}]}, 200),
            ("GET", ours, None, 200),
            ("GET", ("DirectoryEntries",), None, 200),
            ("DELETE", ours, None, 200),
        ]:
            call = Call(method, path, {}, "application/json", json.dumps(body).encode(), "a")
            reply = maintenance.answer(call)
            self.assertEqual(reply.status, status, call)
            for version, interface in zip(VERSIONS, interfaces, strict=True):
                responses = interface.operation(call)["responses"]
                described = responses.get(status) or responses[str(status)]
                if reply.body is not None:
                    self.assertEqual(interface.faults(described, reply.body), [], version)
                elif version != "1.4.9":  # which gives each error a body
                    self.assertFalse(described["content"])

    async def test_the_files_lack_the_status_for_a_taken_address(self):
        # Defect: gemSpec_VZD answers 422, as the sandbox does, and the old files do not list it.
        cause = await self.refusal(DirectoryRefused, self.client.publish(PRACTICE, DORA, "1.5"))
        self.assertIn("422", cause)
        self.assertEqual(await self.client.owners(DORA), {CLINIC})
        self.assertNotIn(422, Interface("1.1.4").operation(self.vzd.calls[-1])["responses"])
