"""The LDAP client against Debian's slapd."""

import base64
import socket
import subprocess

from kimfd.accounts.address import Address
from kimfd.pki.identity import IdentityFiles
from kimfd.sandbox.ports import free_port
from kimfd.ti.directory.errors import DirectoryUnavailable
from kimfd.ti.directory.query import BASE, Limits, Scope, escape
from tests.support import needs
from tests.support.directory import ALICE, BOB, CLINIC, DORA, PRACTICE, client, usual_identities
from tests.support.hosts import HostCase, eventually, scratch

# The OIDs are below the enterprise number that RFC 5612 keeps for examples.
CONFIG = """\
include /etc/ldap/schema/core.schema
attributetype ( 1.3.6.1.4.1.32473.1.1 NAME 'telematikID' EQUALITY caseIgnoreMatch
  SYNTAX 1.3.6.1.4.1.1466.115.121.1.15 SINGLE-VALUE )
attributetype ( 1.3.6.1.4.1.32473.1.2 NAME 'blob' EQUALITY octetStringMatch
  SYNTAX 1.3.6.1.4.1.1466.115.121.1.40 )
objectclass ( 1.3.6.1.4.1.32473.2.1 NAME 'participant' SUP top STRUCTURAL
  MUST ( uid $ telematikID ) MAY ( cn $ mail $ blob ) )

TLSCertificateFile {identity.cert}
TLSCertificateKeyFile {identity.key}
pidfile {folder}/pid
sizelimit 100

database ldif
suffix {base}
directory {folder}/data
"""

NAME = "Müller >= (Söhne)*"
BLOB = bytes(range(256))

ENTRIES = f"""\
dn: {BASE}
objectClass: organization
objectClass: dcObject
dc: data
o: VZD

dn: uid=1,{BASE}
objectClass: participant
uid: 1
telematikID: {PRACTICE}
mail: {ALICE.text.title()}
mail: {BOB}

dn: uid=2,{BASE}
objectClass: participant
uid: 2
telematikID: {CLINIC}
mail: {BOB}
cn:: {base64.b64encode(NAME.encode()).decode()}
blob:: {base64.b64encode(BLOB).decode()}

dn: ou=elsewhere,{BASE}
objectClass: referral
objectClass: extensibleObject
ou: elsewhere
ref: ldap://127.0.0.1:{{trap}}/ou=elsewhere,{BASE}
"""


class SlapdTests(HostCase):
    async def setUp(self):
        super().setUp()
        folder, self.port = scratch(self), free_port()
        self.trap = socket.create_server(("127.0.0.1", 0))
        self.addCleanup(self.trap.close)
        identity = IdentityFiles(folder / "cert.pem", folder / "key.pem")
        usual_identities()[0].save(identity)
        (folder / "data").mkdir()
        self.config = folder / "slapd.conf"
        self.config.write_text(CONFIG.format(folder=folder, identity=identity, base=BASE))
        subprocess.run(
            [needs.program("slapadd", "slapd"), "-f", self.config],
            input=ENTRIES.format(trap=self.trap.getsockname()[1]).encode(),
            check=True,
            timeout=60,
        )
        await self.start()
        self.client = client(self, {"fad": "a", "ldap": f"127.0.0.1:{self.port}"})

    async def start(self):
        url = f"ldaps://127.0.0.1:{self.port}"
        self.slapd = subprocess.Popen([needs.program("slapd"), "-d0", "-f", self.config, "-h", url])
        self.addCleanup(self.stop)
        await eventually(self.listens)

    def stop(self):
        self.slapd.kill()
        self.slapd.wait(60)

    def listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    async def test_owners(self):
        self.assertEqual(await self.client.owners(ALICE), {PRACTICE})
        self.assertEqual(await self.client.owners(BOB), {PRACTICE, CLINIC})
        self.assertEqual(await self.client.owners(DORA), set())
        self.assertEqual(await self.client.owners(Address("*")), set())

    async def test_text_and_binary_values(self):
        wanted = f"(&(cn={escape(NAME)})(cn=*{escape('söh')}*)(blob={escape(BLOB)}))"
        result = await self.client.search(BASE, Scope.ONE_LEVEL, wanted, ["cn", "blob", "mail"])
        (entry,) = result.entries
        self.assertEqual(entry.dn, f"uid=2,{BASE}")
        self.assertEqual(
            entry.attributes,
            {"cn": (NAME.encode(),), "blob": (BLOB,), "mail": (BOB.text.encode(),)},
        )

    async def test_result_codes(self):
        result = await self.client.search(BASE, Scope.SUBTREE, "(uid=*)", [], Limits(entries=1))
        self.assertEqual((result.description, len(result.entries)), ("sizeLimitExceeded", 1))
        result = await self.client.search(f"uid=3,{BASE}", Scope.BASE, "(uid=*)", [])
        self.assertEqual((result.code, result.entries), (32, ()))

    async def test_a_referral_is_not_followed(self):
        result = await self.client.search(f"ou=elsewhere,{BASE}", Scope.SUBTREE, "(uid=*)", [])
        self.assertEqual(result.description, "referral")
        self.trap.setblocking(False)
        self.assertRaises(BlockingIOError, self.trap.accept)

    async def test_a_restart(self):
        await self.client.owners(ALICE)
        self.stop()
        await self.start()
        self.assertEqual(await self.client.owners(ALICE), {PRACTICE})
        self.stop()
        with self.assertRaises(DirectoryUnavailable):
            await self.client.owners(ALICE)
