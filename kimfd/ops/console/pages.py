"""The console's pages and actions. Links are relative, so a proxy may put it under any path."""

import hmac
import secrets
from collections import defaultdict
from collections.abc import Mapping
from urllib.parse import parse_qsl, urlencode

from twisted.logger import Logger

from kimfd import __version__
from kimfd.accounts import lockout, records
from kimfd.accounts.address import Address
from kimfd.ops.console import accounts, charts, figures, words
from kimfd.ops.console.advice import advice
from kimfd.ops.console.desk import MailDesk, Step
from kimfd.ops.metrics import below
from kimfd.ops.monitor import Monitor
from kimfd.store.errors import StoreError
from kimfd.web.messages import HTTPError, Request, Response
from kimfd.web.pages import Renderer

log = Logger()

PAGE_SIZE = 50
TRACE_PAGE_SIZE = 200

_SPANS = {"10m": 600, "1h": 3600, "6h": 6 * 3600, "24h": 24 * 3600}
_MAX_FORM = 4096

Form = Mapping[str, str]


class Console:
    def __init__(
        self, monitor: Monitor, mail: MailDesk, host_name: str, retention: int, explain: bool
    ) -> None:
        self._monitor = monitor
        self._mail = mail
        self._database = monitor.store.database
        self._began = self._now()
        # No other site can read it. Browsers send Sec-Fetch-Site only over https and to loopback.
        self._form_key = secrets.token_urlsafe(24)
        self._pages = {
            "/": self._overview,
            "/trace": self._trace,
            "/queue": self._queue,
            "/accounts": self._accounts,
            **({"/refusals": self._refusals} if explain else {}),
        }
        self._actions = {"/retry": self._retry, "/unlock": self._unlock}
        spellings = (words.moment, words.span, words.number, words.size)
        self._render = Renderer(
            "kimfd.ops.console",
            {spell.__name__: spell for spell in spellings},
            host_name=host_name,
            version=__version__,
            retention=retention,
            explain=explain,
            form_key=self._form_key,
            now=self._now,
        )

    async def __call__(self, request: Request) -> Response:
        try:
            return await self._dispatch(request)
        except HTTPError as error:
            fields = list(error.headers.items())
            return self._render.page("error", error.status, fields, cause=str(error))
        except StoreError as error:
            return self._render.page("error", 503, cause=f"The store is unavailable: {error}")

    async def _dispatch(self, request: Request) -> Response:
        path = request.path
        if path in self._pages and request.method in ("GET", "HEAD"):
            return await self._pages[path](_parse(request.query))
        if path in self._actions and request.method == "POST":
            form = _parse((await request.read(_MAX_FORM)).decode("latin-1"))
            if not hmac.compare_digest(form.get("key", "").encode(), self._form_key.encode()):
                raise HTTPError(403, "The form is not ours, or older than the server. Reload it.")
            return await self._actions[path](form)
        if path in self._pages or path in self._actions:
            allowed = "GET, HEAD" if path in self._pages else "POST"
            raise HTTPError(405, "The method is not allowed here.", {"Allow": allowed})
        raise HTTPError(404, "There is no such page.")

    async def _overview(self, form: Form) -> Response:
        state, now = await self._monitor.state(), self._now()
        span = form.get("span", "")
        if span not in _SPANS:
            span = "10m" if now - self._began < _SPANS["10m"] else "1h"
        step = _SPANS[span] // charts.COLUMNS
        return self._render.page(
            "overview",
            fields=[("Refresh", "30")],
            state=state,
            began=self._began,
            spans=_SPANS,
            span=span,
            step=step,
            charts=charts.charts(self._monitor.history.columns(now, step, charts.COLUMNS)),
            activities=figures.activities(state),
            lag=figures.nearly_all(below(state.totals, "reactor_lag")),
            causes=sorted(below(state.totals, "refusals").items(), key=lambda item: -item[1])[:7],
        )

    async def _trace(self, form: Form) -> Response:
        text = form.get("q", "")
        # It may have been pasted with the name of its header field.
        wanted = text[11:].strip() if text.lower().startswith("message-id:") else text
        steps = await self._mail.trace(wanted, form.get("before"), TRACE_PAGE_SIZE + 1)
        mails: defaultdict[str, list[Step]] = defaultdict(list)
        for step in steps[:TRACE_PAGE_SIZE]:
            mails[step.mail_id or step.id].insert(0, step)
        more = steps[TRACE_PAGE_SIZE - 1].id if steps[TRACE_PAGE_SIZE:] else None
        return self._render.page("trace", q=text, mails=mails.values(), more=more)

    async def _queue(self, form: Form) -> Response:
        found = await self._mail.queue(form.get("after", ""), PAGE_SIZE + 1)
        more = found[PAGE_SIZE - 1].id if found[PAGE_SIZE:] else None
        return self._render.page("queue", entries=found[:PAGE_SIZE], more=more, done="done" in form)

    async def _accounts(self, form: Form) -> Response:
        text, after, now = form.get("q", ""), form.get("after", ""), self._now()
        found = await self._database.read(
            lambda tx: accounts.search(tx, text, after, PAGE_SIZE + 1, now)
        )
        more = found[PAGE_SIZE - 1].key if found[PAGE_SIZE:] else None
        return self._render.page(
            "accounts", q=text, accounts=found[:PAGE_SIZE], more=more, done="done" in form
        )

    async def _refusals(self, form: Form) -> Response:
        await self._monitor.gather()
        latest = [(each, advice(each)) for each in reversed(self._monitor.refusals)]
        return self._render.page("refusals", refusals=latest)

    async def _retry(self, form: Form) -> Response:
        await self._mail.retry(form.get("id"))
        return self._render.redirect("queue?done=1")

    async def _unlock(self, form: Form) -> Response:
        """A_2168."""
        address = Address(form.get("address", ""))
        account = await self._database.read(lambda tx: records.find(tx, address))
        if account is None:
            raise HTTPError(404, "There is no such account.")
        await self._database.write(lambda tx: lockout.clear(tx, address.key))
        log.info("{user} was unlocked in the console", user=account.address.text)
        return self._render.redirect(f"accounts?{urlencode({'q': address.key, 'done': 1})}")

    def _now(self) -> int:
        return int(self._monitor.clock.seconds())


def _parse(encoded: str) -> Form:
    try:
        pairs = parse_qsl(encoded, max_num_fields=8)
    except ValueError:
        raise HTTPError(400, "The form has too many fields.") from None
    # PostgreSQL takes no NUL, and text from a mail client brings invisible characters along.
    return {name: "".join(filter(str.isprintable, value)).strip() for name, value in pairs}
