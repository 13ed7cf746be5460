import json
from contextlib import closing

from twisted.internet.threads import deferToThread

from kimfd import config
from kimfd.accountmanager import certificates
from kimfd.accounts import records
from kimfd.accounts.address import Address
from kimfd.store.schema import migrate
from tests.support.hosts import ALICE, BOB, CAROL, write_config
from tests.support.issuers import IssuerCase, certify, days, local_section, some_key
from tests.support.sandboxes import kimfd


class CertificateTests(IssuerCase):
    def setUp(self):
        IssuerCase.setUp(self)
        self.file = write_config(self.folder, issuer=None)
        self.certificate = certify(some_key())
        self.serial = f"{self.certificate.serial_number:x}"
        issued = {ALICE: self.certificate, BOB: certify(some_key(), validity=days(-2, -1))}
        with closing(config.load(self.file).store.engine.connect()) as store:
            migrate(store)
            with store.writing() as tx:
                for now, (address, certificate) in enumerate(issued.items()):
                    account = records.add(tx, Address(address), "", None, now)
                    certificates.add(tx, certificate, account, now)

    def command(self, *arguments):
        return deferToThread(kimfd, "--config", self.file, "certificate", *arguments)

    async def json(self, *arguments):
        result = await self.command(*arguments, "--json")
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        return json.loads(result.stdout)

    async def assertRefused(self, cause, *arguments):
        result = await self.command(*arguments)
        self.assertNotEqual(result.returncode, 0)
        self.assertRegex(result.stderr, f"Error: .*{cause}")
        self.assertNotIn("Traceback", result.stderr)

    async def test_list(self):
        table = (await self.command("list")).stdout
        self.assertRegex(table, f"{self.serial} +{ALICE} +Praxis#CM +valid .*\n.*{BOB}.* expired")
        self.assertEqual([each["serial"] for each in await self.json("list", ALICE)], [self.serial])

    async def test_revoke_at_the_local_ca(self):
        write_config(self.folder, issuer={"local": local_section(register="register")})
        as_openssl_shows_it = self.certificate.serial_number.to_bytes(20).hex(":").upper()
        shown = await self.json("revoke", as_openssl_shows_it)
        self.assertEqual((shown["serial"], shown["state"]), (self.serial, "revoked"))
        self.assertTrue((self.folder / "register" / "revoked" / self.serial).exists())
        self.assertEqual(await self.json("revoke", self.serial), shown)

    async def test_a_revocation_is_recorded_only_if_the_ca_confirms(self):
        url = await self.mock_ca(self.certificate, "-pkistatus", "2", "-failure", "23")
        write_config(self.folder, issuer={"cmp": self.cmp_section(url)})
        await self.assertRefused("notAuthorized", "revoke", self.serial)
        self.assertEqual((await self.json("list", ALICE))[0]["state"], "valid")
        url = await self.mock_ca(self.certificate)
        write_config(self.folder, issuer={"cmp": self.cmp_section(url)})
        self.assertEqual((await self.json("revoke", self.serial))["state"], "revoked")

    async def test_refusals(self):
        await self.assertRefused("there is no account", "list", CAROL)
        await self.assertRefused("not a serial number", "revoke", "xyz")
        await self.assertRefused("there is no certificate 1f", "revoke", "0x1F")
        await self.assertRefused("no certificate", "revoke", self.serial, "--issuer", "CN=other")
        await self.assertRefused("issuer: is missing", "revoke", self.serial)
        write_config(self.folder, issuer={"local": local_section(key="none")})
        await self.assertRefused("issuer.local.key: cannot read", "revoke", self.serial)
