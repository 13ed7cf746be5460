"""The parts about size: a growing store, a long mailbox, and idle connections."""

import resource
import threading
import time
from collections import defaultdict
from contextlib import ExitStack
from statistics import median

from tests.benchmarks import loads, meter
from tests.benchmarks.clients import mail_body
from tests.benchmarks.report import table
from tests.benchmarks.rows import KB, MB
from tests.benchmarks.runs import Run, together
from tests.benchmarks.scale.crowd import Crowd
from tests.benchmarks.wire import check

_OPERATIONS = {
    "Poll": (loads.poll, 15),
    "Submit 100 KB": (loads.submit, 8),
    "Fetch and delete 100 KB": (loads.fetch, 15),
    "Relay 100 KB": (loads.relay, 10),
    "KAS upload 100 KB": (loads.upload, 6),
}
_FETCHED = 300 * KB


def growth(server, plan):
    unit = plan.participants // 2
    server.ignore_stored()
    with ExitStack() as stack:
        servers = server, Crowd.beside(stack, server.world)
        for each, count in zip(servers, (unit, 10 * unit), strict=True):
            each.add_accounts(count)
            each.add_mails(2 * count)
            each.add_queued(count)
            each.add_attachments(count // 2)
        costs = _costs(servers, plan)
    yield (
        f"The server's CPU ms, as the median of {plan.rounds} runs: with {unit:,} accounts, "
        f"{2 * unit:,} stored mails, {unit:,} queue entries and {unit // 2:,} attachments, and "
        "by turns on a server with ten times as many of each."
    )
    lines = [_compared(name, *pair) for name, pair in costs.items()]
    yield table(["Operation", "Small", "Ten times", "Ratio"], lines)
    sizes = plan.mailbox // 10, plan.mailbox
    each = [_listing(server, size, plan.rounds) / size * 1000 for size in sizes]
    titles = ["Login, LIST and UIDL", *(f"{size:,} mails" for size in sizes), "Ratio"]
    yield table(titles, [_compared("CPU ms for each 1,000 mails", *each)])


def _compared(name, small, large):
    return [
        name,
        f"{small * 1000:.2f}",
        f"{large * 1000:.2f}",
        f"{large / small:.2f}" if small else "",
    ]


def _costs(servers, plan):
    found = defaultdict(list)
    # By turns, so that a change in the machine's speed hits both. The first round warms up.
    for number in range(plan.rounds + 1):
        for name, (load, each) in _OPERATIONS.items():
            for server in servers[:: -1 if number % 2 else 1]:
                run = Run(plan.clients, min(each, plan.most_each), 100 * KB)
                load(server, run)
                found[name, server].append(1 / run.result.per_cpu_second)
    costs = {name: [median(found[name, each][1:]) for each in servers] for name in _OPERATIONS}
    before = {server: meter.cpu_seconds(server.roots) for server in servers}
    time.sleep(plan.rest_seconds)
    rest = [(meter.cpu_seconds(each.roots) - before[each]) / plan.rest_seconds for each in servers]
    return costs | {"A second at rest": rest}


def _listing(server, size, rounds):
    server.add_accounts(1)
    server.add_mails(size, -1)
    costs = []
    for _ in range(rounds + 1):  # the first has the password hashed
        before = meter.cpu_seconds(server.roots)
        with loads.pop3(server, server.accounts[-1]) as client:
            for command in "LIST", "UIDL":
                check(client.lines(command) == size, "mails are missing")
            client.quit()
        costs.append(meter.cpu_seconds(server.roots) - before)
    return median(costs[1:])


def allow_connections():
    """Before the server starts, which inherits it."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def idle(server, plan):
    account, lines, clients = server.world.accounts[0], [], []
    address, lock = account["address"], threading.Lock()
    with loads.smtp(server, account) as office:
        office.submit(address, address, _FETCHED)
    empty = meter.memory(server.roots)

    def note(title):
        time.sleep(plan.rest_seconds)
        used = meter.memory(server.roots)
        check(all(client.count() == 1 for client in clients), "a connection is gone")
        lines.append([title, f"{used / MB:.0f}", f"{(used - empty) / plan.idle / KB:.0f}"])

    def connect(number):
        for _ in range(number, plan.idle, 4):
            client = loads.pop3(server, account)
            with lock:
                clients.append(stack.enter_context(client))

    def fetch(number):
        for client in clients[number::4]:
            client.fetch(1, mail_body(address, address, _FETCHED))

    with ExitStack() as stack:
        together(connect, 4)
        note("Logged in")
        together(fetch, 4)
        note(f"After each has fetched {_FETCHED // KB} KB")
    yield f"{plan.idle:,} POP3 connections. Before, the server takes {empty / MB:.0f} MB (PSS)."
    yield table(["Idle", "Server's MB", "KB each"], lines)
