"""Ask a responder about a certificate, and remember the answer (TUC_PKI_006)."""

from collections import OrderedDict
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import attrs
from cryptography import x509
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.python.failure import Failure

from kimfd.fetch import Fetcher, FetchError, FetchTimeout
from kimfd.meter import Meter
from kimfd.pki.errors import Code, Refused
from kimfd.pki.ocsp.messages import MAX_SIZE, Status, build_request, check_response
from kimfd.services import Threads

_OUTCOMES = ("good", "not_good", "no_answer", "cached")


@attrs.frozen
class Question:
    certificate: x509.Certificate
    issuer: x509.Certificate
    url: str
    needs_cert_hash: bool = True


@attrs.frozen
class OCSPClient:
    fetcher: Fetcher
    threads: Threads
    clock: IReactorTime
    timeout: float
    meter: Meter = attrs.Factory(lambda: Meter(*(("ocsp_checks", each) for each in _OUTCOMES)))

    async def ask(self, question: Question, responders: Sequence[x509.Certificate]) -> Status:
        """An authentic answer, good or not. Raises `Refused` if there is none."""
        try:
            with self.meter.timing("ocsp"):
                status = await self._ask(question, responders)
        except Refused:
            self.meter.count("ocsp_checks", "no_answer")
            raise
        self.meter.count("ocsp_checks", "good" if status.refusal is None else "not_good")
        return status

    async def _ask(self, question: Question, responders: Sequence[x509.Certificate]) -> Status:
        url = question.url
        try:
            response = await self.fetcher.fetch(
                "POST",
                url,
                body=build_request(question.certificate, question.issuer),
                headers={"Content-Type": "application/ocsp-request"},
                timeout=self.timeout,
                max_size=MAX_SIZE,
            )
        except FetchTimeout as error:
            raise Refused(Code.OCSP_NOT_AVAILABLE, f"{url}: {error}") from None
        except FetchError as error:
            raise Refused(Code.OCSP_CHECK_REVOCATION_ERROR, f"{url}: {error}") from None
        if response.status != 200:
            down = response.status in (502, 503, 504)
            code = Code.OCSP_NOT_AVAILABLE if down else Code.OCSP_CHECK_REVOCATION_ERROR
            raise Refused(code, f"{url} answers with HTTP status {response.status}")
        return await self.threads.run(
            check_response,
            *(response.body, question.certificate, question.issuer, responders),
            datetime.fromtimestamp(self.clock.seconds(), UTC),
            needs_cert_hash=question.needs_cert_hash,
        )


async def post(fetcher: Fetcher, url: str, request: bytes, timeout: float) -> bytes:
    """A responder's answer, not yet judged. Raises `FetchError` if there is none."""
    headers = {"Content-Type": "application/ocsp-request"}
    response = await fetcher.fetch(
        "POST", url, body=request, headers=headers, timeout=timeout, max_size=MAX_SIZE
    )
    if response.status != 200:
        raise FetchError(f"HTTP status {response.status}")
    return response.body


_Key = tuple[x509.Certificate, bool]


class OCSPCache:
    """The answers of one set of responders. Callers that wait for the same one share a query."""

    def __init__(
        self, client: OCSPClient, responders: Sequence[x509.Certificate], grace: float, size: int
    ) -> None:
        self._client = client
        self._responders = responders
        self._grace = timedelta(seconds=grace)
        self._size = size
        self._answers: OrderedDict[_Key, Status] = OrderedDict()
        self._waiting: dict[_Key, list[Deferred[Status]]] = {}

    async def check(self, question: Question) -> None:
        """Raises `Refused` unless the certificate is known to be good."""
        key = (question.certificate, question.needs_cert_hash)
        status = self._answers.get(key)
        if status is not None and self._is_fresh(status):
            self._answers.move_to_end(key)
            self._client.meter.count("ocsp_checks", "cached")
        else:
            status = await self._ask_once(key, question)
        if status.refusal is not None:
            raise Refused(status.refusal.code, status.refusal.reason)

    def _is_fresh(self, status: Status) -> bool:
        now = datetime.fromtimestamp(self._client.clock.seconds(), UTC)
        superseded = status.next_update is not None and now > status.next_update
        return bool(self._grace) and now - status.produced_at <= self._grace and not superseded

    def _ask_once(self, key: _Key, question: Question) -> Deferred[Status]:
        answer: Deferred[Status] = Deferred()
        waiting = self._waiting.setdefault(key, [])
        waiting.append(answer)
        if len(waiting) == 1:
            query = Deferred.fromCoroutine(self._client.ask(question, self._responders))
            query.addBoth(self._answered, key)
        return answer

    def _answered(self, result: Status | Failure, key: _Key) -> None:
        self._answers.pop(key, None)
        if isinstance(result, Status):
            self._answers[key] = result
            if len(self._answers) > self._size:
                self._answers.popitem(last=False)
        for answer in self._waiting.pop(key):
            if isinstance(result, Status):
                answer.callback(result)
            else:
                answer.errback(result)
