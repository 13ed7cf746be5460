"""The sandbox's directory, as Debian's LDAP tools and an ordinary HTTPS client see it."""

import base64
import http.client
import json
import os
import socket

from cryptography.hazmat.primitives.serialization import Encoding
from twisted.internet.threads import deferToThread
from twisted.internet.utils import getProcessOutputAndValue

from kimfd.sandbox.directory.entries import Entries
from kimfd.services import StartError
from kimfd.ti.directory.query import BASE
from tests.support import needs
from tests.support.clients import tls_context
from tests.support.directory import ALICE, CLINIC, DORA, PRACTICE, DirectoryCase, usual_identities
from tests.support.hosts import pki, provider_identity

DOCTOR = "1-10003"


class SandboxCase(DirectoryCase):
    def setUp(self):
        super().setUp()
        self.certificate = usual_identities()[0].certificate
        self.vzd.entries.ensure(
            DOCTOR, name="Dr. Jörg Müller", entry_type=1, certificate=self.certificate, usage=[]
        )


class LDAPTests(SandboxCase):
    async def tool(self, name, *arguments):
        """The exit status, which is LDAP's result code, and the lines of output."""
        output, _, status = await getProcessOutputAndValue(
            needs.program(name, "ldap-utils"),
            ["-x", "-H", f"ldaps://127.0.0.1:{self.vzd.ports['ldaps']}", *arguments],
            {"PATH": os.environ["PATH"], "LDAPTLS_CACERT": str(pki().ca_bundle)},
        )
        return status, [line for line in output.decode().splitlines() if line]

    def search(self, *arguments, base=BASE):
        return self.tool("ldapsearch", "-LLL", "-o", "ldif-wrap=no", "-b", base, *arguments)

    async def test_a_client_modules_search(self):
        status, (dn, *lines) = await self.search(f"(mail={DORA.text.upper()})", "komledata", "mail")
        self.assertEqual((status, lines), (0, [f"mail: {DORA}", f"komLeData: 1.0,{DORA}"]))
        self.assertEqual(dn, f"dn: uid={self.vzd.entries.get(CLINIC).uid},{BASE}")

    async def test_certificates_are_binary(self):
        _, lines = await self.search("(entryType=1)", "userCertificate")
        der = base64.b64encode(self.certificate.public_bytes(Encoding.DER)).decode()
        self.assertEqual(lines[1:], [f"userCertificate;binary:: {der}"])

    async def test_each_kind_of_filter(self):
        for text, expected in {
            "(commonName=  dr.  JÖRG müller)": [DOCTOR],
            "(cn=d*jörg*LER)": [DOCTOR],
            "(cn=*i*i*)": [CLINIC],
            "(cn=Praxi*xis)": [],
            "(cn~=praxis)": [PRACTICE],
            "(mail=*)": [CLINIC],
            "(entryType>=3)": [PRACTICE, CLINIC],
            "(entryType<=2)": [DOCTOR],
            "(&(usage=epa)(!(mail=*)))": [PRACTICE],
            "(|(cn=Klinik)(personalEntry=TRUE))": [CLINIC, DOCTOR],
            "(cn:caseExactMatch:=Praxis)": [PRACTICE],
            "(cn:caseExactMatch:=praxis)": [],
            "(:caseIgnoreMatch:=KLINIK)": [CLINIC],
            "(dc:dn:=vzd)": [PRACTICE, CLINIC, DOCTOR],
            "(!(cn:1.2.3:=x))": [],
        }.items():
            status, lines = await self.search(text, "telematikID")
            found = [line.split()[1] for line in lines if line.startswith("telematikID")]
            self.assertEqual((status, found), (0, expected), text)

    async def test_scopes(self):
        entry = f"uid={self.vzd.entries.get(CLINIC).uid},{BASE}"
        for base, scope, expected in [
            ("DC=data, DC=vzd", "base", (0, 1)),
            (BASE, "one", (0, 3)),
            (BASE, "sub", (0, 4)),
            (entry, "sub", (0, 1)),
            (entry, "one", (0, 0)),
            ("", "base", (0, 1)),
            ("dc=other", "sub", (32, 0)),
        ]:
            status, lines = await self.search("-s", scope, "(objectClass=*)", "1.1", base=base)
            self.assertEqual((status, len(lines)), expected, (base, scope))

    async def test_at_most_100_results(self):
        for number in range(101):
            self.vzd.entries.ensure(f"9-{number}", name="Many")
        for limit, count in [("0", 100), ("500", 100), ("2", 2)]:
            status, lines = await self.search("-z", limit, "(cn=Many)", "1.1")
            self.assertEqual((status, len(lines)), (4, count))

    async def test_anonymous_and_read_only(self):
        self.assertEqual(await self.search("-D", "cn=admin", "-w", "secret"), (49, []))
        status, _ = await self.tool("ldapdelete", f"uid={self.vzd.entries.get(CLINIC).uid},{BASE}")
        self.assertEqual(status, 53)

    async def test_what_is_not_ldap_ends_the_connection(self):
        def send(data):
            tcp = socket.create_connection(("127.0.0.1", self.vzd.ports["ldaps"]), 20)
            context = tls_context(pki().ca_bundle, provider_identity())
            with context.wrap_socket(tcp, server_hostname="localhost") as tls:
                try:
                    tls.sendall(data)
                    return tls.recv(1)
                except TimeoutError:
                    raise
                except OSError:
                    return b""

        for data in (b"\x30\x00", b"\x30\x84\x7f\xff\xff\xff" + bytes(300_000)):
            self.assertEqual(await deferToThread(send, data), b"")


class RESTTests(SandboxCase):
    def call(self, method, path, body=None, kind="application/json"):
        def call():
            context = tls_context(pki().ca_bundle, provider_identity())
            port = self.vzd.ports["rest"]
            link = http.client.HTTPSConnection("127.0.0.1", port, timeout=20, context=context)
            try:
                link.request(method, f"/DirectoryEntries{path}", body, {"Content-Type": kind})
                response = link.getresponse()
                return response.status, json.loads(response.read() or "null")
            finally:
                link.close()

        return deferToThread(call)

    async def test_reading_entries(self):
        for query, expected in {
            f"telematikID={CLINIC}": [CLINIC],
            "telematikID-SubStr=1-": [PRACTICE, DOCTOR],
            "displayName=*m%C3%BCller&personalEntry=true&postalCode=%5C00": [DOCTOR],
            "entryType=3&baseEntryOnly=true": [PRACTICE, CLINIC],
        }.items():
            _, entries = await self.call("GET", f"?{query}")
            self.assertEqual([e["DirectoryEntryBase"]["telematikID"] for e in entries], expected)
            self.assertEqual("Fachdaten" in entries[0], "baseEntryOnly" not in query)
        self.assertEqual(await self.call("GET", "?telematikID=1"), (404, None))

    async def test_without_a_fad_the_certificate_decides(self):
        path, body = f"/{PRACTICE}/KOM-LE_Fachdaten", json.dumps({"mail": ["x@b.kim.telematik"]})
        self.assertEqual(await self.call("POST", path, body), (201, None))
        self.assertEqual((await self.call("GET", f"{path}/b"))[1]["mail"], ["x@b.kim.telematik"])

    async def test_bad_bodies_change_nothing(self):
        item = {"mail": "a@b", "version": "1.5"}
        path = f"/{CLINIC}/KOM-LE_Fachdaten/b"
        for body, attribute in [
            (b"\xff", "FAD1"),
            (b"[]", "FAD1"),
            (b'{"mail": ["\\ud800@b"]}', "FAD1"),
            ({"mail": "a@b"}, "mail"),
            ({"mail": ["a@b", "A@B"]}, "mail"),
            ({"mail": [], "komLeData": [item]}, "komLeData"),
            ({"mail": ["a@b"], "komLeData": [item, item]}, "komLeData"),
            ({"mail": ["a@b"], "komLeData": [item | {"version": 1.5}]}, "KOM-LE_Version"),
        ]:
            raw = body if isinstance(body, bytes) else json.dumps(body)
            status, error = await self.call("PUT", path, raw)
            self.assertEqual((status, error["attributeName"]), (400, attribute))
        self.assertEqual((await self.call("PUT", path, "{}", "text/plain"))[0], 400)
        self.assertEqual((await self.call("PUT", path, b" " * 2**21))[0], 413)
        self.assertEqual(self.vzd.entries.addresses(CLINIC), {DORA.text: "1.0"})

    async def test_an_entry_over_its_limit_may_shrink(self):
        addresses = {ALICE.text: "1.5", "b@c": "1.5", "c@d": "1.5"}
        self.vzd.entries.ensure("1-4", name="Full", fad="a", addresses=addresses, max_addresses=1)
        await self.client.withdraw("1-4", ALICE)
        self.assertEqual(list(self.vzd.entries.addresses("1-4")), ["b@c", "c@d"])


class EntriesTests(SandboxCase):
    def test_entries_are_kept_and_never_overwritten(self):
        reopened = Entries(self.vzd.folder / "entries.json")
        reopened.ensure(CLINIC, name="Other", fad="a", addresses={ALICE.text: "1.5"})
        self.assertEqual(list(reopened), list(self.vzd.entries))

    def test_a_damaged_file_is_named(self):
        file = self.vzd.folder / "entries.json"
        file.write_text('[{"name": 1}]')
        self.assertIn(str(file), str(self.assertRaises(StartError, Entries, file)))
