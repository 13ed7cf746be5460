"""`host.workers`: several processes behave as one host."""

import os
import pwd
import shutil
import signal
import socket
import sys
from collections import Counter
from pathlib import Path

from twisted.internet.defer import Deferred, gatherResults
from twisted.trial.unittest import SkipTest

from kimfd.net.ports import bind_by_peer
from kimfd.services import StartError
from tests.conformance.marks import shows
from tests.support import authz
from tests.support.clients import plain, tls_context
from tests.support.epa import EPACase
from tests.support.gateway import App
from tests.support.hosts import (
    ALICE,
    BOB,
    DORA,
    OTHER_DOMAIN,
    PASSWORD,
    HostCase,
    eventually,
    pki,
    scratch,
    write_config,
)
from tests.support.kas import KASCase
from tests.support.mails import kim_mail
from tests.support.peers import HANG, Peer
from tests.support.processes import HostProcess, free_port, is_running, listener
from tests.support.sandboxes import TWISTD, kimfd

TWO = {"workers": 2}


def together(coroutines):
    return gatherResults([Deferred.fromCoroutine(each) for each in coroutines], consumeErrors=True)


class WorkerTests(HostCase):
    @shows("KOM-LE-A_2171")
    async def test_each_serves_the_ports_and_a_dead_one_is_replaced(self):
        host = await HostProcess.of(self, host=TWO)
        for number in 0, 1:
            host.only(number)
            self.assertStarts(await host.send(kim_mail(ALICE, BOB), ALICE, BOB), "250")
        host.only(None)
        first, second = host.workers()
        host.file.write_text("a replacement does not read this")
        os.kill(first, signal.SIGKILL)
        await host.said("pop3 listens", 3)
        self.assertIn("Worker 0 has ended by signal 9", host.output())
        host.only(0)
        self.assertEqual(len(await host.fetch(BOB)), 2)
        host.only(None)
        await host.said(f"to {BOB} fetched", 2)

        host.process.kill()
        await eventually(lambda: not any(map(is_running, host.workers())))
        self.assertEqual(host.workers()[1], second)
        self.assertNotIn("Traceback", host.output())

    async def test_pinned_ones_keep_all_their_threads_on_a_core_each(self):
        def places(pid):
            threads = map(int, os.listdir(f"/proc/{pid}/task"))
            return {(*sorted(os.sched_getaffinity(t)), os.sched_getscheduler(t)) for t in threads}

        cores = sorted(os.sched_getaffinity(0))
        for count in 1, 3:
            host = await HostProcess.of(self, host={"workers": count, "pin_workers": True})
            self.assertStarts(await host.send(kim_mail(ALICE, BOB), ALICE, BOB), "250")
            self.assertEqual(
                [places(pid) for pid in host.workers() or [host.process.pid]],
                [{(core, os.SCHED_BATCH)} for core in (cores * count)[:count]],
            )
        self.assertEqual(places(host.process.pid), places(os.getpid()))

    async def test_a_system_that_forbids_pinning_is_named_and_served(self):
        folder = scratch(self)
        refusal = "def refuse(*_): raise PermissionError(1, 'not permitted')"
        (folder / "sitecustomize.py").write_text(
            f"import os\n{refusal}\nos.sched_setscheduler = refuse\n"
        )
        for count in 1, 2:
            settings = {"workers": count, "pin_workers": True}
            file = write_config(scratch(self), smtp=listener(), pop3=listener(), host=settings)
            host = HostProcess(self, file, ["env", f"PYTHONPATH={folder}", *TWISTD])
            await host.started()
            await host.said("host.pin_workers is not in full effect: not permitted", count)

    async def test_guesses_in_parallel_cannot_outrun_the_lock_out(self):
        host = await HostProcess.of(self, host={"workers": 3})
        clients = []
        for number in 0, 1, 2:
            host.only(number)
            clients += [await host.pop3() for _ in range(3)]
        host.only(None)
        replies = await together(c.say(f"AUTH PLAIN {plain(ALICE, 'a guess')}") for c in clients)
        self.assertEqual(Counter("too many" in reply for reply in replies), {False: 3, True: 6})
        for client in clients[::3]:
            self.assertIn("too many", await client.say(f"AUTH PLAIN {plain(ALICE, PASSWORD)}"))

    async def test_a_mail_that_one_is_relaying_is_left_alone_until_it_dies(self):
        peer = Peer(self)
        peer.replies["content"] = HANG
        relay = {"routes": {OTHER_DOMAIN: peer.route}}
        host = await HostProcess.of(self, host=TWO, relay=relay)
        host.only(1)
        await host.send(kim_mail(ALICE, DORA), ALICE, DORA)
        await eventually(peer.hanging.is_set)
        host.only(None)
        claim = await host.query("SELECT held_by, claimed_at FROM queue")
        os.kill(host.workers()[0], signal.SIGKILL)
        await host.said("pop3 listens", 3)
        await host.fetch(BOB)
        self.assertEqual(await host.query("SELECT held_by, claimed_at FROM queue"), claim)
        self.assertEqual(peer.sessions, 1)

        del peer.replies["content"]
        os.kill(host.workers()[1], signal.SIGKILL)
        await eventually(lambda: peer.recipients == [DORA], timeout=25)  # sooner than the lease

    async def test_low_ports_are_bound_before_privileges_go(self):
        nobody = pwd.getpwnam("nobody")
        needed = [Path(sys.executable).resolve(), Path(os.__file__), Path(__file__)]
        if os.geteuid() != 0:
            raise SkipTest("needs root")
        folder = scratch(self)
        shutil.copytree(pki().ca_bundle.parent, folder / "pki")
        port = next(p for p in range(600, 1024) if socket.socket().connect_ex(("127.0.0.1", p)))
        file = write_config(folder, host=TWO, smtp={"port": port}, pop3=listener())
        file.write_text(file.read_text().replace(str(pki().ca_bundle.parent), f"{folder}/pki"))
        for path in (folder, *folder.rglob("*")):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
        command = [TWISTD[0], f"--uid={nobody.pw_uid}", f"--gid={nobody.pw_gid}", *TWISTD[1:]]
        if not all(parent.stat().st_mode & 0o001 for path in needed for parent in path.parents):
            # Python lies in root's home. Let the user read there, and give it nothing else.
            keep = ["--securebits=+no_setuid_fixup", "--inh-caps=+dac_read_search"]
            command = ["setpriv", *keep, "--ambient-caps=+dac_read_search", *command]
        host = HostProcess(self, file, command)
        await host.started()
        for pid in host.workers():
            status = Path(f"/proc/{pid}/status").read_text()
            self.assertRegex(status, rf"Uid:(\s+{nobody.pw_uid}){{4}}")
            self.assertFalse(int(status.split("CapEff:")[1].split()[0], 16) & 1 << 10)
        await host.smtp()

    def test_the_number_is_checked(self):
        for value, code in (("auto", 0), (0, 1), ("all", 1), (True, 1)):
            result = kimfd("check-config", write_config(scratch(self), host={"workers": value}))
            self.assertEqual((result.returncode, "host.workers" in result.stderr), (code, code))

    async def test_a_store_that_no_worker_could_open_stops_the_start(self):
        file = write_config(scratch(self), host=TWO, store={"folder": "kimfd.toml/store"})
        host = HostProcess(self, file)
        self.assertEqual(await host.ended(), 1)
        self.assertIn("cannot open the store", host.output())


class AttachmentTests(KASCase):
    async def test_the_download_limit_and_the_quota_count_for_all(self):
        sections = {"kas": listener(downloads_per_hour=3), "accounts": {"quota": "1MB"}}
        self.server = await HostProcess.of(self, host=TWO, **sections)
        self.server.only(0)
        path = await self.upload(self.form(bytes(600_000)))
        statuses = []
        for number in 0, 1, 0, 1:
            self.server.only(number)
            statuses.append((await self.get(path)).status)
        self.assertEqual(statuses, [200, 200, 200, 429])
        self.assertEqual((await self.post(self.form(bytes(600_000)))).status, 507)


class GatewayTests(EPACase):
    async def provider(self, gateway, **sections):
        sections["gateway"] = {**gateway, "port": free_port()}
        return await HostProcess.of(self, users=(), host={"workers": 3}, **sections)

    async def jobs_done(self):
        pass

    async def test_a_login_holds_on_every_connection_that_resumes_its_tls_session(self):
        await self.start()
        await self.add_record(authz.OWNER)
        port, context = self.server.port("gateway"), tls_context(pki().ca_bundle)
        first = await App.connect(self, port, context)
        await first.log_in()
        for _ in range(8):
            app = await App.connect(self, port, context, first.tls_session)
            app.token = first.token
            self.assertTrue(app.resumed)
        self.assertIn(b"Envelope", (await app.get_key()).body)
        stranger = await App.connect(self, port, context)
        stranger.token = first.token
        self.assertEqual((await stranger.get_key()).status, 403)

    def test_each_address_keeps_to_one_socket_and_all_sockets_get_some(self):
        group = bind_by_peer("gateway", "127.0.0.1", 0, 3)
        for each in group:
            self.addCleanup(each.close)
        address = group[0].getsockname()
        for source in [f"127.0.0.{number}" for number in range(1, 31)] * 4:
            socket.create_connection(address, source_address=(source, 0)).close()
        seen = [Counter(_accept_all(each)) for each in group]
        self.assertEqual({count for sources in seen for count in sources.values()}, {4})
        self.assertGreater(min(map(len, seen)), 4)
        self.assertRaises(StartError, bind_by_peer, "gateway", *address, 2)


def _accept_all(listening):
    try:
        while True:
            connection, (source, _) = listening.accept()
            connection.close()
            yield source
    except BlockingIOError:
        return
