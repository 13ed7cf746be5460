"""gemSpec_Perf's peak for 10,000 participants, 5 % of all.

The 41 TLS set-ups a second are the submissions, the fetches, and empty polls for the rest. What is
relayed out is part of what is submitted. What is relayed in comes on top, a connection each.
"""

import random
from collections import deque
from functools import partial

from tests.benchmarks import wire
from tests.benchmarks.clients import POP3, SMTP, mail_body
from tests.benchmarks.neighbours import fingerprint
from tests.benchmarks.rows import KB
from tests.benchmarks.scale.arrivals import Tally, at_random, connect
from tests.benchmarks.wire import check
from tests.benchmarks.world import wait_for

SET_UPS = 41
SMALL, LARGE = 100 * KB, 25_600 * KB
SUBMITTED = {SMALL: 15.1, LARGE: 0.75}
RELAYED = {SMALL: 8, LARGE: 0.4}

_FETCHED_AFTER = 2


def poll(server, account):
    with connect(POP3, server.ports["pop3s"], server.world.module_tls) as client:
        client.log_in(account)
        client.count()
        client.quit()


class Traffic:
    def __init__(self, server, sizes=(SMALL, LARGE)):
        self._server, self._world = server, server.world
        self._random = random.Random(0)
        self._stranger = self._world.other["accounts"][0]["address"]
        peer = self._world.other["tls_client"]
        self._peer_tls = wire.context(self._world.ca, (peer["cert"], peer["key"]))
        self._bodies = {size: mail_body(self._stranger, self._stranger, size) for size in sizes}
        self._prints = {size: fingerprint(body) for size, body in self._bodies.items()}
        # A mailbox has one mail at a time, so that each fetch knows what it must find.
        self._empty = deque(server.accounts)
        self._filled = {size: deque() for size in sizes}
        self._relayed = []

    def run(self, seconds, factor=1, sizes=None):
        def times(rate):
            return at_random(self._random, rate * factor, seconds)

        polls = SET_UPS - 2 * sum(SUBMITTED.values())
        schedule = [(at, "Poll", lambda: poll(self._server, self._anyone())) for at in times(polls)]
        for size in sizes or self._bodies:
            local, inward = times(SUBMITTED[size] - RELAYED[size]), times(RELAYED[size])
            fetches = [at + _FETCHED_AFTER for at in local + inward]
            # Those that would come after the end come at the start, for mail that is there already.
            for _ in range(sum(at >= seconds for at in fetches) - len(self._filled[size])):
                self._deliver(self._submit, size)
            for name, moments, work in [
                ("Submit", local, partial(self._deliver, self._submit)),
                ("Submit and relay out", times(RELAYED[size]), self._relay_out),
                ("Relay in", inward, partial(self._deliver, self._relay_in)),
                ("Fetch and delete", [at % seconds for at in fetches], self._fetch),
            ]:
                schedule += [
                    (at, f"{name}, {size // KB:,} KB", partial(work, size)) for at in moments
                ]
        self._relayed.clear()
        self.missed = 0
        self._world.tally.write_text("")
        return Tally().run(self._server, schedule, seconds, self._settle)

    def _settle(self):
        def arrived():
            return self._world.tally.read_text().splitlines()

        wait_for(lambda: len(arrived()) >= len(self._relayed), "the relayed mails")
        check(sorted(arrived()) == sorted(self._relayed), "other mails have been relayed")

    def _anyone(self):
        return self._random.choice(self._server.accounts)

    def _deliver(self, send, size):
        owner = self._empty.popleft()
        try:
            send(owner["address"], size)
        except Exception:
            self._empty.append(owner)
            raise
        self._filled[size].append(owner)

    def _submit(self, recipient, size):
        sender = self._anyone()
        with connect(SMTP, self._server.ports["smtps"], self._world.module_tls) as client:
            client.log_in(sender)
            client.send_mail(sender["address"], recipient, self._bodies[size])
            client.quit()

    def _relay_out(self, size):
        self._submit(self._stranger, size)
        self._relayed.append(self._prints[size])

    def _relay_in(self, recipient, size):
        with connect(SMTP, self._server.ports["smtps"], self._peer_tls) as client:
            client.greet()
            client.send_mail(self._stranger, recipient, self._bodies[size])
            client.quit()

    def _fetch(self, size):
        try:
            owner = self._filled[size].popleft()
        except IndexError:  # its mail is late, or was refused
            self.missed += 1
            return poll(self._server, self._anyone())
        try:
            with connect(POP3, self._server.ports["pop3s"], self._world.module_tls) as client:
                client.log_in(owner)
                check(client.count() == 1, "a mail is missing, or there twice")
                client.take(1, self._bodies[size])
                client.quit()
        except Exception:
            self._filled[size].append(owner)
            raise
        return self._empty.append(owner)
