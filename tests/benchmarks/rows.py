"""The rows of the comparison, and how one is run."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import attrs

from tests.benchmarks import loads
from tests.benchmarks.mailpeers import PostfixDovecot
from tests.benchmarks.nginx import Nginx
from tests.benchmarks.ours import KimfdGateway, KimfdProvider
from tests.benchmarks.runs import Run
from tests.benchmarks.world import BareTLS, keep_to_one_core

KB, MB = 2**10, 2**20
SIDES = ("kimfd", "peer", "tls")


@attrs.frozen
class Row:
    title: str
    load: Callable
    ours: type
    peer: type | None
    against: str | None
    clients: int
    each: int
    size: int = 0
    tls: dict | None = None
    """The options of `loads.tls_alone` that match the load."""


_POP3 = KimfdProvider, PostfixDovecot, "Dovecot"
_SMTP = KimfdProvider, PostfixDovecot, "Postfix with Dovecot"
_RELAY = KimfdProvider, PostfixDovecot, "Postfix"
_KAS = KimfdProvider, Nginx, "nginx"
_PROXY = KimfdGateway, Nginx, "nginx"
_EPA = KimfdGateway, None, None

_IN, _OUT = {"inward": 1}, {"outward": 1}
_OUT_KEPT = {**_OUT, "kept": True}
_THROUGH = {**_IN, **_OUT_KEPT}

ROWS = {
    "poll": Row("Poll", loads.poll, *_POP3, 8, 40, 0, {}),
    "submit-small": Row("Submit 100 KB", loads.submit, *_SMTP, 8, 20, 100 * KB, _IN),
    "submit-large": Row("Submit 25 MB", loads.submit, *_SMTP, 2, 2, 25 * MB, _IN),
    "fetch-small": Row("Fetch and delete 100 KB", loads.fetch, *_POP3, 8, 50, 100 * KB, _OUT_KEPT),
    "fetch-large": Row("Fetch and delete 25 MB", loads.fetch, *_POP3, 2, 2, 25 * MB, _OUT_KEPT),
    "relay": Row("Relay 100 KB", loads.relay, *_RELAY, 8, 40, 100 * KB, _THROUGH),
    "kas-up": Row("KAS upload 500 MB", loads.upload, *_KAS, 1, 1, 500 * MB, _IN),
    "kas-down": Row("KAS download 500 MB", loads.download, *_KAS, 1, 1, 500 * MB, _OUT),
    "gateway-up": Row("Gateway, 10 MB in", loads.put_documents, *_PROXY, 4, 8, 10 * MB, _THROUGH),
    "gateway-down": Row(
        "Gateway, 10 MB out", loads.get_documents, *_PROXY, 4, 8, 10 * MB, _THROUGH
    ),
    "gateway-small": Row("Gateway, 1 KB each way", loads.get_documents, *_PROXY, 8, 200, KB),
    "login": Row("ePA login", loads.log_in, *_EPA, 8, 10),
    # A_14467 allows a session no more than 15 searches a minute.
    "search": Row("Directory search", loads.search, *_EPA, 8, 15),
}


def compare(
    world,
    row,
    *,
    runs,
    sides=SIDES,
    quick=False,
    pin=False,
    profile=None,
    say=lambda text: None,
    start=None,
    warm_up=True,
):
    """Each side's results. Without `start` the servers are fresh, so their memory is this row's."""
    each = max(1, row.each // 4) if quick else row.each
    kinds = {
        "kimfd": (row.ours, row.load),
        "peer": (row.peer, row.load),
        "tls": (row.tls is not None and BareTLS, partial(loads.tls_alone, **row.tls or {})),
    }
    with ExitStack() as stack:
        turns = []
        for side in sides:
            kind, load = kinds[side]
            if kind:
                server = start(kind) if start else kind(stack, world)
                say(f"{row.title}: {side} runs as process {', '.join(map(str, server.roots))}")
                if pin:
                    keep_to_one_core(server.roots)
                turns.append((side, partial(load, server)))
        # Fills the caches for passwords and OCSP, and has the peers start their processes.
        for _, load in turns if warm_up else ():
            load(Run(row.clients, max(1, each // 4), min(row.size, 25 * MB)))
        results = {side: [] for side, _ in turns}
        for _ in range(runs):
            for side, load in turns:
                run = Run(row.clients, each, row.size, profile if side == "kimfd" else None)
                load(run)
                results[side].append(run.result)
            turns.reverse()
    return results
