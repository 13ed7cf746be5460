"""The issuer that asks a CA over CMP, such as the TI's component PKI (A_2302)."""

from collections.abc import Coroutine, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

from cryptography import x509
from twisted.internet.defer import CancelledError, Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.internet.task import deferLater
from zope.interface import implementer

from kimfd.fetch import Fetcher, FetchError
from kimfd.pki import checks
from kimfd.pki.certificates import UNREADABLE, Holder
from kimfd.pki.errors import Refused
from kimfd.pki.identity import PrivateKey
from kimfd.pki.issuing.cmp import files, replies, requests
from kimfd.pki.issuing.cmp.replies import Reply
from kimfd.pki.issuing.cmp.requests import Turn
from kimfd.pki.issuing.interface import IIssuer, IssuerError, subject_name
from kimfd.pki.issuing.settings import CMPSettings
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CM_TLS_CS
from kimfd.services import Threads

T = TypeVar("T")

MAX_POLLS = 30

_CLOCK_TOLERANCE = timedelta(minutes=5)
_HEADERS = {"Content-Type": "application/pkixcmp"}  # RFC 6712, 3.4
_STOPPING = "kimfd is stopping"


@implementer(IIssuer)
class CMPIssuer:
    def __init__(
        self, settings: CMPSettings, fetcher: Fetcher, threads: Threads, clock: IReactorTime
    ) -> None:
        """Raises `SettingError`."""
        self._authorities = files.read_authorities(settings.ca)
        self._credentials = files.read_credentials(settings)
        self._settings = settings
        self._fetcher = fetcher
        self._threads = threads
        self._clock = clock
        self._under_way: set[Deferred[Any]] = set()
        self._closed = False

    async def issue(self, key: PrivateKey, common_name: str) -> Sequence[x509.Certificate]:
        subject = subject_name(common_name, self._settings.organization)
        return await self._until_closed(self._enrol(key, subject))

    async def revoke(self, certificate: x509.Certificate) -> None:
        body = requests.revocation(certificate)
        reply = await self._until_closed(self._exchange(body, Turn(), "rp", "error"))
        done = reply.kind == "rp" and reply.status.granted
        if not done and "certRevoked" not in reply.status.failures:
            raise IssuerError(f"the CA has not revoked the certificate: {reply.status}")

    def close(self) -> None:
        self._closed = True
        for transaction in list(self._under_way):
            transaction.cancel()

    async def _until_closed(self, work: Coroutine[Any, Any, T]) -> T:
        transaction = Deferred.fromCoroutine(work)
        self._under_way.add(transaction)
        try:
            return await transaction
        except CancelledError:
            if self._closed:
                raise IssuerError(_STOPPING) from None
            raise
        finally:
            self._under_way.remove(transaction)

    async def _enrol(self, key: PrivateKey, subject: x509.Name) -> Sequence[x509.Certificate]:
        body = await self._threads.run(requests.certification, key, subject)
        reply = await self._exchange(body, Turn(), "cp")
        if reply.status.name == "waiting":
            reply = await self._poll(reply)
        certificate = reply.certificate
        if not reply.status.granted or certificate is None:
            raise IssuerError(f"the CA has issued no certificate: {reply.status}")
        try:
            issuer = await self._threads.run(
                _check_certificate, certificate, key, self._authorities, self._now()
            )
        except IssuerError:
            with suppress(IssuerError, *UNREADABLE):
                await self._confirm(reply, certificate, accepted=False)
            raise
        await self._confirm(reply, certificate, accepted=True)
        return [certificate, *_chain(issuer, self._authorities)]

    async def _poll(self, reply: Reply) -> Reply:
        """RFC 4210, 5.3.22. A client module waits for the outcome, so this cannot take long."""
        deadline = self._clock.seconds() + self._settings.max_wait
        for _ in range(MAX_POLLS):
            if reply.check_after > deadline - self._clock.seconds():
                break
            if reply.check_after:
                await deferLater(self._clock, reply.check_after)
            reply = await self._exchange(requests.poll(), reply.next_turn, "cp", "pollRep")
            if reply.kind == "cp" and reply.status.name != "waiting":
                return reply
        raise IssuerError("the CA does not have the certificate ready in time")

    async def _confirm(self, reply: Reply, certificate: x509.Certificate, accepted: bool) -> None:
        if reply.needs_confirmation:
            body = requests.confirmation(certificate, accepted=accepted)
            await self._exchange(body, reply.next_turn, "pkiconf")

    async def _exchange(self, body: Any, turn: Turn, *expected: str) -> Reply:
        own, recipient = self._credentials.own, self._authorities[0].subject
        request = await self._threads.run(requests.write, body, turn, own, recipient, self._now())
        answer = await self._post(request)
        reply = await self._threads.run(replies.read, answer, turn, self._credentials, self._now())
        if reply.kind in expected:
            return reply
        if reply.kind == "error":
            raise IssuerError(f"the CA reports an error: {reply.status}")
        raise IssuerError(f"the CA has answered {body.name} with {reply.kind}")

    async def _post(self, request: bytes) -> bytes:
        if self._closed:
            raise IssuerError(_STOPPING)
        try:
            response = await self._fetcher.fetch(
                "POST",
                self._settings.url,
                body=request,
                headers=_HEADERS,
                timeout=self._settings.timeout,
                max_size=replies.MAX_SIZE,
            )
        except FetchError as error:
            raise IssuerError(f"cannot reach the CA: {error}") from None
        if response.status != 200:  # RFC 6712, 3.3
            raise IssuerError(f"the CA has answered with HTTP status {response.status}")
        return response.body

    def _now(self) -> datetime:
        return datetime.fromtimestamp(self._clock.seconds(), UTC)


def _check_certificate(
    certificate: x509.Certificate,
    key: PrivateKey,
    authorities: Sequence[x509.Certificate],
    now: datetime,
) -> x509.Certificate:
    """The CA that has signed it, if it will let the holder of `key` in as a client module."""
    try:
        if certificate.public_key() != key.public_key():
            raise Refused(None, "it is for another key")
        starts = certificate.not_valid_before_utc
        checks.check_time(certificate, starts if now < starts <= now + _CLOCK_TOLERANCE else now)
        issuers = checks.find_issuers(certificate, authorities)
        issuer = max(issuers, key=lambda renewal: renewal.not_valid_after_utc)
        checks.check_signature(certificate, issuer)
        checks.check_type(certificate, [C_CM_TLS_CS])
        checks.check_usages(certificate, C_CM_TLS_CS)
        checks.check_critical_extensions(certificate)
        if Role.CLIENT_MODULE not in Holder.of(certificate, C_CM_TLS_CS).roles:
            raise Refused(None, "it lacks the role of a client module")
        _ = certificate.subject
    except Refused as refusal:
        raise IssuerError(f"the CA's certificate is unusable: {refusal.reason}") from None
    except UNREADABLE:
        raise IssuerError("the CA's certificate is damaged") from None
    return issuer


def _chain(
    issuer: x509.Certificate, authorities: Sequence[x509.Certificate]
) -> list[x509.Certificate]:
    """`issuer`, and those of `authorities` that stand above it."""
    others = [other for other in authorities if other.subject != issuer.subject]
    try:
        return [issuer, *_chain(checks.find_issuers(issuer, others)[0], others)]
    except Refused:
        return [issuer]
