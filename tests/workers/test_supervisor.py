"""The supervisor on a reactor that starts no process."""

import errno
import shutil

from twisted.internet import task
from twisted.trial.unittest import TestCase

from kimfd import config
from kimfd.host.keyring import Keyring
from kimfd.pki.identity import IdentityFiles
from kimfd.store.sqlite import SQLite
from kimfd.workers import supervisor
from tests.support.hosts import client_module, scratch, write_config


class Exhausted(task.Clock):
    def __init__(self):
        super().__init__()
        self.tries = []

    def adoptStreamConnection(self, *_):
        pass

    def spawnProcess(self, *_, **__):
        self.tries.append(round(self.seconds(), 1))
        raise OSError(errno.EAGAIN, "no more processes")


class SupervisorTests(TestCase):
    def start(self):
        self.patch(supervisor, "Host", lambda *_, **__: None)
        file, reactor = write_config(scratch(self), store={"postgres": None}), Exhausted()
        service = supervisor.Supervisor(file, config.load(file), {}, reactor)
        service.startService()
        self.addCleanup(service.stopService)
        return reactor

    def test_a_worker_that_cannot_be_started_is_tried_again(self):
        reactor = self.start()
        reactor.pump([0.1, 0.2, 0.4, 0.4])
        self.assertEqual(reactor.tries, [0, 0.1, 0.3, 0.7])

    def test_the_migration_may_take_long(self):
        connect, asked = SQLite.connect, []
        self.patch(SQLite, "connect", lambda engine, **how: asked.append(how) or connect(engine))
        self.start()
        self.assertEqual(asked, [{"patient": True}])

    def test_a_signer_is_handed_on_without_its_files(self):
        folder, source, first = scratch(self), client_module(), Keyring({})
        files = IdentityFiles(source.cert, folder / "key")
        shutil.copy(source.key, files.key)
        signer = first.identity("authn.signer", files)
        files.key.unlink()
        handed = Keyring(first.packed()).identity("authn.signer", files)
        self.assertEqual((handed.certificate, handed.chain), (signer.certificate, signer.chain))
        self.assertEqual(handed.key.public_key(), signer.key.public_key())
