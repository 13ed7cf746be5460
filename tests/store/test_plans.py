"""What runs for each mail, or again and again, reads no table from end to end."""

import re
import socket
from contextlib import closing

from kimfd.mail.relay import queue
from kimfd.store.sqlite import SQLite, SQLiteConnection
from tests.support.hosts import ALICE, BOB, OTHER_DOMAIN, eventually
from tests.support.kas import KASCase
from tests.support.mails import kim_mail

_FEW_ROWS = {"processes", "chores"}


class PlanTests(KASCase):
    async def test_no_statement_scans(self):
        deaf = socket.socket()
        self.addCleanup(deaf.close)
        deaf.bind(("127.0.0.1", 0))
        route = {"host": "127.0.0.1", "port": deaf.getsockname()[1]}
        await self.start(relay={"routes": {OTHER_DOMAIN: route}})
        provider = self.server
        engine = provider.host.config.store.engine
        if not isinstance(engine, SQLite):
            self.skipTest("these are SQLite's plans")
        statements = {}

        def record(name):
            run = getattr(SQLiteConnection, name)

            def recorded(connection, sql, *values):
                statements[sql] = values
                return run(connection, sql, *values)

            return self.patch(SQLiteConnection, name, recorded)

        patches = record("execute"), record("all")
        far = f"dora@{OTHER_DOMAIN}"
        await provider.send(kim_mail(ALICE, BOB), ALICE, BOB, far)
        await provider.fetch(BOB)
        await self.get(await self.upload())
        await eventually(lambda: any("attempts = ?," in sql for sql in list(statements)))
        self.clock.advance(3600)
        await eventually(lambda: any("DELETE FROM lockouts" in sql for sql in list(statements)))
        await provider.write(lambda tx: (queue.due_domains(tx, 0), queue.abandoned(tx)))
        for patch in patches:
            patch.restore()

        with closing(engine.connect()) as index:
            # A partial index holds only the rows that are wanted.
            partial = index.all("SELECT name FROM sqlite_master WHERE sql LIKE '%INDEX%WHERE%'")
            small = {name for (name,) in partial} - {"queue_by_domain", "queue_by_time"}
            large = set(index.tables()) - _FEW_ROWS
            scans = [
                (sql, step)
                for sql, values in statements.items()
                for *_, step in index.all(f"EXPLAIN QUERY PLAN {sql}", *values)
                if (scan := re.match(r"SCAN (\w+)", step))
                and scan[1] in large
                and step.split()[-1] not in small
            ]
        self.assertEqual(scans, [])
        self.assertGreater(len(statements), 30)

    async def test_the_poll_finds_just_the_domains_with_due_mail(self):
        provider = await self.provider()
        await provider.host.stopService()
        entries = [("a", 5, None), ("a", 1, None), ("b", 5, None), ("c", 1, 1), ("d", 2, None)]
        with closing(provider.host.config.store.engine.connect()) as index, index.writing() as tx:
            self.assertEqual(queue.due_domains(tx, 2), [])
            tx.execute("INSERT INTO queued_mails VALUES ('m', 'b', '', NULL, NULL, 0, 0, ?)", b"")
            sql = "INSERT INTO queue (id, mail_id, domain, due_at, claimed_at) VALUES (?,'m',?,?,?)"
            for number, entry in enumerate(entries):
                tx.execute(sql, str(number), *entry)
            self.assertEqual(sorted(queue.due_domains(tx, 2)), ["a", "d"])
