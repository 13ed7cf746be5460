import json
import os
import pty
import subprocess

from twisted.internet.threads import deferToThread

from tests.support.authz import OWNER, PRACTICE, STRANGER, AuthzCase, device, key, outcome, record
from tests.support.hosts import scratch, write_config
from tests.support.sandboxes import BIN, kimfd


class RecordTests(AuthzCase):
    def record(self, *arguments):
        return deferToThread(kimfd, "--config", self.server.file, "record", *arguments)

    async def json(self, *arguments):
        result = await self.record(*arguments, "--json")
        self.assertEqual((result.returncode, result.stderr), (0, ""))
        return json.loads(result.stdout)

    async def rows_of(self, kvnr):
        """The tables that know the KVNR."""
        tables = await self.server.host.store.database.read(lambda tx: tx.tables())
        return {
            table
            for table in tables
            if any(kvnr in row for row in await self.server.query(f"SELECT * FROM {table}"))
        }

    async def test_create_and_show(self):
        await self.start()
        created = await self.json("create", OWNER, "--mail", "erika@example.org")
        self.assertEqual(
            [created[field] for field in ("kvnr", "state", "mail", "keys", "cards")],
            [OWNER, "REGISTERED", "erika@example.org", 0, 0],
        )
        self.assertEqual(await self.json("show", OWNER), created)
        self.assertRegex((await self.record("show", OWNER)).stdout, "state +REGISTERED\n")

    async def test_a_notice_can_be_taken_back(self):
        await self.begin()
        self.assertEqual((await self.json("dismiss", OWNER))["state"], "DISMISSED")
        self.assertEqual((await self.json("dismiss", OWNER, "--undo"))["state"], "REGISTERED")
        await self.json("dismiss", OWNER)
        await self.put(key(OWNER))
        self.assertEqual((await self.json("show", OWNER))["state"], "DISMISSED")
        self.assertEqual((await self.json("dismiss", OWNER, "--undo"))["state"], "ACTIVATED")

    async def test_closing_leaves_nothing_of_the_record(self):
        await self.begin()
        await self.add_record(STRANGER)
        await self.put(key(OWNER), key(PRACTICE))
        await self.fetch(record(), device(b""))
        self.assertIn("--yes", (await self.record("close", OWNER)).stderr)
        self.assertEqual(len(await self.rows_of(OWNER)), 7)
        self.assertEqual((await self.json("close", OWNER, "--yes"))["state"], "UNKNOWN")
        self.assertEqual(await self.rows_of(OWNER), set())
        self.assertEqual(await self.rows_of(STRANGER), {"epa_records"})
        self.assertEqual(outcome(await self.fetch_as(self.institution())), "ACCESS_DENIED")

    async def test_closing_asks_at_a_terminal(self):
        await self.begin()
        terminal, stdin = pty.openpty()
        self.addCleanup(os.close, terminal)
        self.addCleanup(os.close, stdin)
        command = [BIN / "kimfd", "record", "close", OWNER, "--config", self.server.file]
        for answer, stays in (b"n\n", True), (b"y\n", False):
            os.write(terminal, answer)
            await deferToThread(
                subprocess.run, command, stdin=stdin, capture_output=True, timeout=60
            )
            self.assertEqual(bool(await self.rows_of(OWNER)), stays)

    async def test_refusals(self):
        await self.begin()
        for arguments, cause in [
            (("create", OWNER, "--mail", "a@example.org"), "already"),
            (("create", "x1", "--mail", "a@example.org"), "a KVNR is"),
            (("create", STRANGER, "--mail", "erika"), "expected a mail address"),
            (("dismiss", STRANGER), "there is no record"),
            (("close", STRANGER, "--yes"), "there is no record"),
        ]:
            result = await self.record(*arguments)
            self.assertNotEqual(result.returncode, 0)
            self.assertIn(cause, result.stderr)

    def test_a_host_without_the_epa(self):
        result = kimfd("--config", write_config(scratch(self)), "record", "show", OWNER)
        self.assertIn("no [epa] section", result.stderr)
