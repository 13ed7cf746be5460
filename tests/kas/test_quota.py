"""What a dead process had reserved is free after the next start."""

import time

from kimfd.store.sqlite import SQLiteConnection
from tests.support.hosts import eventually
from tests.support.kas import KASCase


class AfterACrashTests(KASCase):
    async def test_a_start_on_a_slow_disk_frees_what_a_dead_upload_had_reserved(self):
        await self.start()

        def crash(tx):
            tx.execute("INSERT INTO processes VALUES ('dead', 0, 30)")
            tx.execute("INSERT INTO quota_shares SELECT id, id, 9, 1, 'dead' FROM accounts")

        await self.server.write(crash)
        (self.server.host.config.store.blob_folder / "incoming" / "dead").mkdir()
        commit = SQLiteConnection._commit
        self.patch(
            SQLiteConnection,
            "_commit",
            lambda c: (c._connection.total_changes and time.sleep(0.1), commit(c)),
        )
        await self.server.restart()

        async def freed():
            return await self.used() == 0

        await eventually(freed, 5)
