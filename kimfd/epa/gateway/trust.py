"""What the app needs to judge the TI's certificates: the trust list, and a way to the responders.

Anyone on the internet may call these. The app checks the signatures itself.
"""

import hashlib
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Iterable, Sequence
from datetime import UTC, datetime, timedelta

import asn1crypto.ocsp
import asn1crypto.x509
import attrs
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import ocsp
from twisted.internet.defer import succeed
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.fetch import Fetcher, FetchError
from kimfd.pki.certificates import UNREADABLE
from kimfd.pki.errors import Refused
from kimfd.pki.ocsp import messages
from kimfd.pki.ocsp.client import post
from kimfd.pki.tsl.keeper import Keeper
from kimfd.pki.tsl.model import AnchorChange, Authority
from kimfd.pki.tsl.state import TrustState
from kimfd.web.messages import Handler, HTTPError, Request, Response, Streamed, json_response

log = Logger()

CACHE_TIME = timedelta(hours=4)  # A_15871
CACHE_SIZE = 4096
MAX_REQUEST_SIZE = 8 * 1024
MAX_QUERIES = 100
"""Under way to one responder, which has the rest of the TI to serve too."""
TIMEOUT = 10

_BLOCK_SIZE = 64 * 1024
_HASHES = {name for name in hashlib.algorithms_available if not name.startswith("shake")}


class AppTrust:
    def __init__(self, keeper: Keeper, fetcher: Fetcher, clock: IReactorTime) -> None:
        self._keeper = keeper
        self._fetcher = fetcher
        self._clock = clock
        self._latest = _Edition(keeper.state)
        self._under_way: Counter[str] = Counter()
        self._down: set[str] = set()
        self.interfaces: dict[str, Handler] = {
            "TSL.xml": _only(["GET", "HEAD"], self._list),
            "TSL.sha2": _only(["GET", "HEAD"], self._list_hash),
            "I_OCSP_Status_Information": _only(["POST"], self._status),
        }

    @property
    def _edition(self) -> "_Edition":
        if self._latest.trust_list is not self._keeper.state.trust_list:
            self._latest = _Edition(self._keeper.state)
        return self._latest

    async def _list(self, _request: Request) -> Response:
        return Response(200, [("Content-Type", "text/xml")], self._edition.stream())  # A_15868, 2

    async def _list_hash(self, _request: Request) -> Response:
        return Response(200, [("Content-Type", "text/plain")], self._edition.hash)  # A_15868, 3

    async def _status(self, request: Request) -> Response:
        answer = await self._forward(await request.read(MAX_REQUEST_SIZE))
        return Response(200, [("Content-Type", "application/ocsp-response")], answer)

    async def _forward(self, question: bytes) -> bytes:
        """A_15869: neither the question nor the answer is changed."""
        edition = self._edition
        if answer := edition.cache.get(question, self._now()):
            return answer
        try:
            issuers = _issuers_in(question)
        except (*UNREADABLE, KeyError, AttributeError, IndexError, RecursionError):
            return _error(ocsp.OCSPResponseStatus.MALFORMED_REQUEST)
        # A_15869, 3: only the list says where to go, whatever service locator the question has.
        url, *others = {edition.responder_for(*issuer) for issuer in issuers}
        if url is None or others:
            return _error(ocsp.OCSPResponseStatus.UNAUTHORIZED)
        answer = await self._ask(url, question)
        if not answer:
            return _error(ocsp.OCSPResponseStatus.TRY_LATER)
        if until := _reusable_until(question, answer, edition.trust_list.responders, self._now()):
            edition.cache.put(question, answer, until)
        return answer

    async def _ask(self, url: str, question: bytes) -> bytes | None:
        if self._under_way[url] >= MAX_QUERIES:
            return None
        self._under_way[url] += 1
        try:
            answer = await post(self._fetcher, url, question, TIMEOUT)
        except FetchError as error:
            if url not in self._down:
                log.warn("The responder {url} is down: {cause}", url=url, cause=str(error))
            self._down.add(url)
            return None
        finally:
            self._under_way[url] -= 1
        self._down.discard(url)
        return answer

    def _now(self) -> datetime:
        return datetime.fromtimestamp(self._clock.seconds(), UTC)


@attrs.define
class _Cache:
    """Its key is the whole question, so nobody's question decides the answer to another."""

    _answers: OrderedDict[bytes, tuple[bytes, datetime]] = attrs.Factory(OrderedDict)

    def get(self, question: bytes, now: datetime) -> bytes | None:
        answer, until = self._answers.pop(question, (b"", now))
        if now >= until:
            return None
        self.put(question, answer, until)
        return answer

    def put(self, question: bytes, answer: bytes, until: datetime) -> None:
        self._answers[question] = answer, until
        if len(self._answers) > CACHE_SIZE:
            self._answers.popitem(last=False)


class _Edition:
    """What is worked out once for a list, and goes when the list does."""

    def __init__(self, state: TrustState) -> None:
        self.trust_list = state.trust_list
        self.hash = f"{state.source_hash}\n".encode()
        self.cache = _Cache()
        self._size = len(state.source)
        self._blocks = [
            state.source[start : start + _BLOCK_SIZE] for start in range(0, self._size, _BLOCK_SIZE)
        ]
        issuers: list[AnchorChange | Authority] = [
            *filter(None, self.trust_list.announcements),
            *self.trust_list.authorities,
        ]
        self._urls_by_key = {_key_of(ca.certificate): ca.ocsp_url for ca in issuers if ca.ocsp_url}
        self._urls_by_hash: dict[str, dict[bytes, str]] = {}

    def stream(self) -> Streamed:
        """All downloads share the blocks, and a slow one takes them only as it can."""

        async def blocks() -> AsyncIterator[bytes]:
            for block in self._blocks:
                yield block

        return Streamed(self._size, blocks(), lambda: succeed(None))

    def responder_for(self, algorithm: str, key_hash: bytes) -> str | None:
        if algorithm not in _HASHES:
            return None
        if algorithm not in self._urls_by_hash:
            self._urls_by_hash[algorithm] = {
                hashlib.new(algorithm, key).digest(): url for key, url in self._urls_by_key.items()
            }
        return self._urls_by_hash[algorithm].get(key_hash)


def _only(methods: Sequence[str], handler: Handler) -> Handler:
    async def answer(request: Request) -> Response:
        if request.method not in methods:
            return Response(405, [("Allow", ", ".join(methods))])
        try:
            return await handler(request)
        except HTTPError as error:
            return json_response(error.status, {"message": str(error)})

    return answer


def _key_of(authority: x509.Certificate) -> bytes:
    """RFC 6960, 4.1.1: what issuerKeyHash is the hash of."""
    parsed = asn1crypto.x509.Certificate.load(authority.public_bytes(Encoding.DER))
    return bytes(parsed.public_key["public_key"])


def _issuers_in(question: bytes) -> list[tuple[str, bytes]]:
    """The hash algorithm and issuerKeyHash of each CertID. cryptography can read only one."""
    parsed = asn1crypto.ocsp.OCSPRequest.load(question, strict=True)
    ids = [request["req_cert"] for request in parsed["tbs_request"]["request_list"]]
    if not ids:
        raise ValueError("the request asks about nothing")
    return [(i["hash_algorithm"]["algorithm"].native, i["issuer_key_hash"].native) for i in ids]


def _reusable_until(
    question: bytes, answer: bytes, responders: Iterable[x509.Certificate], now: datetime
) -> datetime | None:
    """A_15871, for an authentic answer to a question that others will ask in the same words."""
    try:
        request = ocsp.load_der_ocsp_request(question)
        if not _is_plain(question):
            return None
        response = ocsp.load_der_ocsp_response(answer)
        single = messages.authentic_answer(response, request, responders, now)
    except (*UNREADABLE, KeyError, NotImplementedError, Refused):
        return None
    # Or a stranger who asks about a certificate before it is issued could keep it unknown.
    if single.certificate_status is ocsp.OCSPCertStatus.UNKNOWN:
        return None
    until = min(now, response.produced_at_utc) + CACHE_TIME
    return min(until, single.next_update_utc or until)


def _is_plain(question: bytes) -> bool:
    """A nonce, like any other extension or a signature, asks for an answer of its own."""
    parsed = asn1crypto.ocsp.OCSPRequest.load(question)
    body = parsed["tbs_request"]
    extras = [
        parsed["optional_signature"],
        body["requestor_name"],
        body["request_extensions"],
        *(request["single_request_extensions"] for request in body["request_list"]),
    ]
    return not any(extra.contents for extra in extras)


def _error(status: ocsp.OCSPResponseStatus) -> bytes:
    """RFC 6960, 2.3: these need no signature."""
    return ocsp.OCSPResponseBuilder.build_unsuccessful(status).public_bytes(Encoding.DER)
