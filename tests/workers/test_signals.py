"""SIGTERM and SIGHUP, with one process and with several."""

import os
import shutil
import signal
import socket

from kimfd.pki.certificates import read_certificates
from kimfd.sandbox import identities
from tests.support.clients import stuffed, without_trace
from tests.support.hosts import ALICE, BOB, DOMAIN, OTHER_DOMAIN, HostCase, eventually, pki, scratch
from tests.support.mails import kim_mail
from tests.support.processes import HostProcess, is_running


class OneProcessTests(HostCase):
    workers = 1

    def start(self, host=(), **sections):
        return HostProcess.of(self, host={"workers": self.workers, **dict(host)}, **sections)

    async def test_sigterm_lets_transfers_finish_and_takes_nothing_new(self):
        host = await self.start()
        large, small = kim_mail(ALICE, BOB, size=20_000_000), stuffed(kim_mail(ALICE, BOB))
        await host.send(large, ALICE, BOB)
        sending, fetching, idle = await host.smtp(ALICE), await host.pop3(BOB), await host.smtp()
        await fetching.expect("RETR 1", "+OK")
        await sending.start(ALICE, BOB)
        await sending.write(small[:1000])

        host.process.terminate()
        self.assertStarts(await idle.reply(), "421 4.3.2")
        await eventually(lambda: _is_refused(host.port("smtp")) and _is_refused(host.port("pop3")))
        await sending.write(small[1000:])
        self.assertStarts(await sending.reply(), "250")
        self.assertStarts(await sending.reply(), "421 4.3.2")
        self.assertEqual(without_trace(b"".join(await fetching.lines())), large)
        self.assertEqual(await host.ended(), -signal.SIGTERM)
        self.assertEqual(await host.query("SELECT count(*) FROM mailbox"), [(2,)])
        self.assertEqual(await host.query("SELECT id FROM processes"), [])
        self.assertFalse(any(map(is_running, host.workers())))
        self.assertNotIn("Traceback", host.output())

    async def test_a_transfer_that_stalls_does_not_hold_up_the_stop(self):
        host = await self.start({"stop_timeout": "1s"})
        sending = await host.smtp(ALICE)
        await sending.start(ALICE, BOB)
        host.process.terminate()
        self.assertStarts(await sending.reply(), "421 4.3.2")
        self.assertEqual(await host.ended(), -signal.SIGTERM)

    async def test_sighup_takes_new_certificates_and_reopens_the_log(self):
        folder = scratch(self)
        old, new = (identities.server(pki(), name, "rsa") for name in (DOMAIN, OTHER_DOMAIN))
        cert, key = shutil.copy(old.cert, folder / "cert"), shutil.copy(old.key, folder / "key")
        tls = {"server": [{"cert": str(cert), "key": str(key)}]}
        host = await self.start(tls=tls, log={"folder": str(folder)})

        async def assert_shown(files):
            for number in range(self.workers):
                host.only(number)
                for client in (await host.smtp(), await host.pop3()):
                    serial = int(client.socket.getpeercert()["serialNumber"], 16)
                    self.assertEqual(serial, read_certificates(files.cert)[0].serial_number)
            host.only(None)

        async def replace_a_worker():
            if self.workers > 1:
                starts = host.output().count("pop3 listens")
                os.kill(host.workers()[0], signal.SIGKILL)
                await host.said("pop3 listens", starts + 1)

        shutil.copy(new.cert, cert)
        host.process.send_signal(signal.SIGHUP)
        await host.said("The old certificates stay in use: tls.server[1].key", self.workers)
        await replace_a_worker()
        await assert_shown(old)
        before = await host.smtp(ALICE)

        shutil.copy(new.key, key)
        [log] = folder.glob("*.log")
        log.rename(folder / "earlier.log")
        host.process.send_signal(signal.SIGHUP)
        await host.said("New certificates for tls.server", self.workers)
        await assert_shown(new)
        self.assertEqual(log.read_text().count("New certificates"), self.workers)
        self.assertStarts(await before.send(kim_mail(ALICE, BOB), ALICE, BOB), "250")
        key.unlink()
        await replace_a_worker()
        await assert_shown(new)


class TwoWorkerTests(OneProcessTests):
    workers = 2


def _is_refused(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0
