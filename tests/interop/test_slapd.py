"""The LDAP client against Debian's slapd."""

import base64
import socket

from kimfd.accounts.address import Address
from kimfd.ti.directory.errors import DirectoryUnavailable
from kimfd.ti.directory.query import BASE, Limits, Scope, escape
from tests.support.directory import ALICE, BOB, CLINIC, DORA, PRACTICE, client
from tests.support.hosts import HostCase
from tests.support.slapd import Slapd

NAME = "Müller >= (Söhne)*"
BLOB = bytes(range(256))

ENTRIES = f"""\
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
        self.trap = socket.create_server(("127.0.0.1", 0))
        self.addCleanup(self.trap.close)
        self.slapd = await Slapd(self, ENTRIES.format(trap=self.trap.getsockname()[1])).start()
        self.client = client(self, self.slapd.settings)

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
        self.slapd.stop()
        await self.slapd.start()
        self.assertEqual(await self.client.owners(ALICE), {PRACTICE})
        self.slapd.stop()
        with self.assertRaises(DirectoryUnavailable):
            await self.client.owners(ALICE)
