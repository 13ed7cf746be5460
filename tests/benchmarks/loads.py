"""What each row does. A load takes a server and a `Run`, and leaves the server as it found it."""

import itertools
from contextlib import ExitStack

from tests.benchmarks.clients import HTTP, POP3, SMTP, check_filler, filler, mail_body
from tests.benchmarks.neighbours import ORDER_SIZE, fingerprint, order
from tests.benchmarks.runs import Run, together
from tests.benchmarks.wire import Wire, check
from tests.benchmarks.world import wait_for
from tests.support import dsml
from tests.support.epa_client import headers
from tests.support.gateway import DOCUMENTS, SEARCH, SEARCH_PATH

SMALL_CALL = 1024


def smtp(server, account):
    client = SMTP.to(server.ports["smtps"], server.world.module_tls)
    client.log_in(account)
    return client


def pop3(server, account):
    client = POP3.to(server.ports["pop3s"], server.world.module_tls)
    client.log_in(account)
    return client


def kas(server):
    return HTTP.to(server.ports["kas"], server.world.module_tls)


def poll(server, run):
    def client(number):
        for _ in range(run.each):
            with run.operation(), pop3(server, server.world.accounts[number]) as mailbox:
                check(mailbox.count() == 0, "the mailbox is not empty")
                mailbox.quit()

    run.measure(server.pop3_roots, client)


def submit(server, run):
    pairs = _pairs(server, run, server.world.accounts)

    def client(number):
        sender, recipient = pairs[number]
        for _ in range(run.each):
            with run.operation(), smtp(server, sender) as office:
                office.submit(sender["address"], recipient["address"], run.size)
                office.quit()

    run.measure(server.roots, client, lambda: _until_holds(server, run.operations))
    together(_fetcher(server, _unmeasured(run), pairs), run.clients)
    _until_holds(server, 0)


def fetch(server, run):
    pairs = _pairs(server, run, server.world.accounts)
    together(_sender(server, _unmeasured(run), pairs), run.clients)
    _until_holds(server, run.operations)
    run.measure(server.pop3_roots, _fetcher(server, run, pairs), lambda: _until_holds(server, 0))


def relay(server, run):
    tally = server.world.tally
    tally.write_text("")
    pairs = _pairs(server, run, server.world.other["accounts"])

    def settle():
        wait_for(lambda: tally.read_text().count("\n") >= run.operations, "the relayed mails")
        _until_holds(server, 0)

    run.measure(server.roots, _sender(server, run, pairs), settle)
    sent = [fingerprint(_body(pair, run)) for pair in pairs] * run.each
    check(sorted(tally.read_text().splitlines()) == sorted(sent), "other mails have arrived")


def _pairs(server, run, recipients):
    """A sender and a recipient for each client, whose mail is then ready."""
    senders = server.world.accounts
    pairs = [(senders[number], recipients[number - 1]) for number in range(run.clients)]
    for pair in pairs:
        _body(pair, run)
    return pairs


def _body(pair, run):
    return mail_body(pair[0]["address"], pair[1]["address"], run.size)


def _sender(server, run, pairs):
    def client(number):
        sender, recipient = pairs[number]
        with smtp(server, sender) as office:
            for _ in range(run.each):
                with run.operation():
                    office.submit(sender["address"], recipient["address"], run.size)
            office.quit()

    return client


def _fetcher(server, run, pairs):
    def client(number):
        with pop3(server, pairs[number][1]) as mailbox:
            check(mailbox.count() == run.each, "mails are missing")
            for position in range(1, run.each + 1):
                with run.operation():
                    mailbox.take(position, _body(pairs[number], run))
            mailbox.quit()

    return client


def _unmeasured(run):
    return Run(run.clients, run.each, run.size)


def _until_holds(server, mails):
    wait_for(lambda: server.holds() == (mails, 0), f"{mails} mails and no other file")


def upload(server, run):
    paths = []

    def client(_):
        for _ in range(run.each):
            with run.operation(), kas(server) as store:
                paths.append(server.upload(store, run.size))

    run.measure(server.roots, client)
    for path in paths:
        with kas(server) as store:
            check_download(server, store, path, run.size)
            server.remove(store, path)


def download(server, run):
    with kas(server) as store:
        path = server.upload(store, run.size)

    def client(_):
        for _ in range(run.each):
            with run.operation(), kas(server) as store:
                check_download(server, store, path, run.size)

    run.measure(server.roots, client)
    with kas(server) as store:
        server.remove(store, path)


def check_download(server, store, path, size):
    status, _, body = store.ask("GET", path, server.download_fields)
    check(status == 200, status)
    check_filler(body, size)


def put_documents(server, run):
    _in_sessions(server, run, lambda app: _document_call(app, run.size, SMALL_CALL))


def get_documents(server, run):
    _in_sessions(server, run, lambda app: _document_call(app, SMALL_CALL, run.size))


def _document_call(app, up, down):
    blocks = filler(up)
    blocks = itertools.chain([order(up, down) + next(blocks)], blocks)
    fields = {"Content-Type": "application/octet-stream"}
    status, _, body = app.ask("POST", DOCUMENTS, fields, blocks, ORDER_SIZE + up)
    check(status == 200, status)
    check_filler(body, down)


def search(server, run):
    request = dsml.request()

    def call(app):
        answer = app.post(SEARCH_PATH, request, headers(SEARCH))
        check(answer.status == 200 and b"Praxis Schmidt" in answer.body, answer)

    _in_sessions(server, run, call)


def _in_sessions(server, run, call):
    """Each client has logged in beforehand, and keeps its connection."""

    def client(number):
        for _ in range(run.each):
            with run.operation():
                call(apps[number])

    with ExitStack() as stack:
        apps = [stack.enter_context(server.app()) for _ in range(run.clients)]
        run.measure(server.roots, client)


def log_in(server, run):
    def client(_):
        for _ in range(run.each):
            with run.operation(), server.insurant.connect() as app:
                server.insurant.log_in(app)

    run.measure(server.roots, client)


def tls_alone(server, run, *, inward=0, outward=0, kept=False):
    """The handshakes of a row, and its payload so many times in each direction."""
    up, down = inward * run.size, outward * run.size or 1
    per_connection = run.each if kept else 1

    def client(number):
        # The bare server takes one at a time, so one client does the work of all.
        for _ in range(0 if number else run.operations // per_connection):
            with Wire.to(server.port, server.world.module_tls) as bare:
                for _ in range(per_connection):
                    with run.operation():
                        bare.send(order(up, down))
                        for block in filler(up):
                            bare.send(block)
                        check_filler(bare.blocks(down), down)

    run.measure(server.roots, client)
