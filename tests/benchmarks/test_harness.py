"""The benchmarks still run, on equal terms. No time is asserted."""

import functools
import subprocess
import sys
from contextlib import ExitStack

import attrs
from twisted.trial.unittest import SynchronousTestCase

from tests.benchmarks import meter, report, runs
from tests.benchmarks.clients import HTTP, POP3, SMTP, check_filler, filler
from tests.benchmarks.mailpeers import PostfixDovecot
from tests.benchmarks.nginx import Nginx
from tests.benchmarks.rows import KB, ROWS, compare
from tests.benchmarks.scale import bulk, rush
from tests.benchmarks.scale.crowd import WarmCrowd
from tests.benchmarks.scale.parts import Plan
from tests.benchmarks.scale.traffic import SMALL, Traffic
from tests.benchmarks.wire import BLOCK, WrongAnswer
from tests.benchmarks.world import World

TINY = Plan(
    participants=20,
    sizes=(SMALL,),
    peak_seconds=0.2,
    step_seconds=0.1,
    whole_factors=(),
    small_factors=(2,),
    storm_seconds=0.1,
    attachment=100 * KB,
    kas_seconds=0,
    rounds=1,
    clients=1,
    most_each=1,
    rest_seconds=0.01,
    mailbox=20,
    idle=4,
)


class HarnessTests(SynchronousTestCase):
    def setUp(self):
        self.stack = ExitStack()
        self.addCleanup(self.stack.close)
        self.patch(runs, "_AFTERMATH", 0)

    def test_a_small_run_of_each_kind_of_server(self):
        # Starting takes longest, so all rows share their servers, and so does the last check.
        world = World(self.stack)
        with ExitStack() as stack:
            start = functools.cache(lambda kind: kind(stack, world))
            results = {}
            for name in ("fetch-small", "relay", "kas-up", "gateway-down"):
                row = attrs.evolve(ROWS[name], clients=2, each=1, size=100 * KB)
                results[name] = compare(world, row, runs=1, start=start, warm_up=False)
                self.assertEqual(set(results[name]), {"kimfd", "peer", "tls"})
            self.assertIn("| Relay 100 KB | Postfix |", report.tables(results))
            self.check_client_certificates(world, start(PostfixDovecot), start(Nginx))

    def test_a_small_run_of_each_part_of_scale(self):
        world = World(self.stack)
        server = WarmCrowd(self.stack, world, TINY.participants)
        traffic = Traffic(server, TINY.sizes)
        found = [*rush.peak(server, traffic, TINY), *rush.overload(server, traffic, TINY)]
        for part in rush.storm, rush.kas, bulk.growth, bulk.idle:
            found += part(server, TINY)
        self.assertEqual([text for text in found if text.startswith("Error")], [])
        self.assertEqual(sum(text.startswith("|") for text in found), 7)

    def check_client_certificates(self, world, mail, web):
        for kind, port in (SMTP, "smtps"), (POP3, "pop3s"):
            with (
                self.assertRaises((OSError, WrongAnswer)),
                kind.to(mail.ports[port], world.app_tls) as client,
            ):
                client.log_in(world.accounts[0])
        with HTTP.to(web.ports["kas"], world.app_tls) as client:
            self.assertIn(b"No required SSL certificate", client.call("GET", "/", {}).body)

    def test_the_meter_counts_a_child_that_has_ended(self):
        busy = "import time\nwhile time.process_time() < 0.2: pass"
        script = '"$0" -c "$1"; echo; read line'
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(["sh", "-c", script, sys.executable, busy], **pipes) as shell:
            shell.stdout.readline()
            self.assertGreater(meter.cpu_seconds([shell.pid]), 0.15)

    def test_a_short_or_changed_download_is_noticed(self):
        size = BLOCK + 10
        whole = b"".join(filler(size))
        check_filler([whole[:20], whole[20:]], size)
        for wrong in whole[20:-1], whole[20:-1] + bytes([whole[-1] ^ 1]):
            self.assertRaises(WrongAnswer, check_filler, [whole[:20], wrong], size)
