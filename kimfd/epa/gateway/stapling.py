"""Keep an OCSP answer ready for each of the gateway's certificates (A_15888, RFC 6066, 8).

They come from a public CA, whose answers are signed in advance, hold for days and lack certHash.
"""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import attrs
from cryptography import x509
from cryptography.x509 import ocsp
from cryptography.x509.oid import AuthorityInformationAccessOID, ExtendedKeyUsageOID
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.fetch import Fetcher, FetchError
from kimfd.pki import checks
from kimfd.pki.certificates import UNREADABLE, extension, read_certificates
from kimfd.pki.errors import Code, Refused, utc
from kimfd.pki.identity import Identity
from kimfd.pki.ocsp import messages
from kimfd.pki.ocsp.client import Question, post
from kimfd.settings import SettingError

log = Logger()

SHORTEST_PAUSE = 60
LONGEST_PAUSE = 3600
TIMEOUT = 10

_UNDATED_LIFETIME = timedelta(hours=4)  # of an answer without nextUpdate
_SCHEME = "http://"  # The answers are signed, and RFC 5019 has them fetched without TLS.


@attrs.frozen(kw_only=True)
class StaplingSettings:
    url: str | None = None
    """A forwarder to the CA's responder, since A_14019 lets no connection out to the internet."""
    issuer: Path | None = None
    """The CAs that issued the certificates, if their own files lack them."""

    def __attrs_post_init__(self) -> None:
        if self.url is not None and not self.url.startswith(_SCHEME):
            raise SettingError("url", f"must start with {_SCHEME}")


@attrs.frozen
class _Answer:
    der: bytes = attrs.field(repr=False)
    status: ocsp.OCSPCertStatus
    since: datetime
    until: datetime


class Stapler:
    """Building it reads a file and blocks; it raises `SettingError` for the key "issuer"."""

    def __init__(
        self,
        identities: Sequence[Identity],
        settings: StaplingSettings,
        fetcher: Fetcher,
        clock: IReactorTime,
    ) -> None:
        self.warnings: list[str] = []
        """Which certificates are not stapled, and why."""
        self._fetcher = fetcher
        self._clock = clock
        self._questions: list[Question] = []
        self._answers: dict[x509.Certificate, _Answer] = {}
        try:
            self._authorities = read_certificates(settings.issuer) if settings.issuer else []
        except Refused as refusal:
            raise SettingError("issuer", refusal.reason) from None
        self._url = settings.url
        self.use(identities)

    def use(self, identities: Sequence[Identity]) -> None:
        self._questions = []
        for identity in identities:
            self._add(identity.certificate, [*identity.chain, *self._authorities], self._url)

    def answer_for(self, certificate: x509.Certificate) -> bytes:
        """Empty unless there is a current, authentic, good answer."""
        answer = self._answers.get(certificate)
        if answer and answer.status is ocsp.OCSPCertStatus.GOOD and self._now() < answer.until:
            return answer.der
        return b""

    async def refresh(self) -> float:
        """Returns the seconds after which it should run again."""
        pauses = [await self._refresh(question) for question in self._questions]
        return max(SHORTEST_PAUSE, min([LONGEST_PAUSE, *pauses]))

    def _add(
        self, certificate: x509.Certificate, authorities: list[x509.Certificate], url: str | None
    ) -> None:
        issuer = next((ca for ca in authorities if _has_issued(ca, certificate)), None)
        url = url or _responder_of(certificate)
        if issuer and url:
            self._questions.append(Question(certificate, issuer, url, needs_cert_hash=False))
        else:
            cause = "it names no responder; set url" if issuer else "its CA is missing; set issuer"
            self.warnings.append(f"{_title(certificate)} is not stapled: {cause}")

    async def _refresh(self, question: Question) -> float:
        """Without a new answer, the one at hand serves until its time is up."""
        certificate, title = question.certificate, _title(question.certificate)
        request = messages.build_request(certificate, question.issuer)
        try:
            der = await post(self._fetcher, question.url, request, TIMEOUT)
            answer = _judge(der, request, question.issuer, self._now())
        except (FetchError, Refused) as error:
            log.warn("No new OCSP answer for {title}: {cause}", title=title, cause=str(error))
            return SHORTEST_PAUSE
        # An older answer from some cache on the way must not undo a revocation.
        if answer.since >= self._answers.get(certificate, answer).since:
            self._answers[certificate] = answer
        if answer.status is not ocsp.OCSPCertStatus.GOOD:
            log.error(
                "Its CA calls {title} {status}", title=title, status=answer.status.name.lower()
            )
            return SHORTEST_PAUSE
        return (answer.until - self._now()).total_seconds() / 2

    def _now(self) -> datetime:
        return datetime.fromtimestamp(self._clock.seconds(), UTC)


def _judge(der: bytes, request: bytes, issuer: x509.Certificate, now: datetime) -> _Answer:
    """Raises `Refused` unless it is authentic and current."""
    try:
        response = ocsp.load_der_ocsp_response(der)
        if response.response_status is not ocsp.OCSPResponseStatus.SUCCESSFUL:
            cause = f"the responder answered {response.response_status.name.lower()}"
            raise Refused(Code.OCSP_STATUS_ERROR, cause)
        signers = [issuer, *_delegates(issuer, response.certificates)]
        single = messages.authentic_answer(
            response, ocsp.load_der_ocsp_request(request), signers, now
        )
    except (*UNREADABLE, KeyError):
        raise Refused(None, "the answer is damaged, or not OCSP at all") from None
    since = single.this_update_utc
    until = single.next_update_utc or since + _UNDATED_LIFETIME
    if not since - messages.TOLERANCE <= now < until:
        raise Refused(None, f"the answer holds only from {utc(since)} to {utc(until)}")
    return _Answer(der, single.certificate_status, since, until)


def _delegates(
    issuer: x509.Certificate, enclosed: Iterable[x509.Certificate]
) -> list[x509.Certificate]:
    """RFC 6960, 4.2.2.2: those whom the CA itself has certified to answer for it."""
    return [
        each
        for each in enclosed
        if _has_issued(issuer, each)
        and ExtendedKeyUsageOID.OCSP_SIGNING in (extension(each, x509.ExtendedKeyUsage) or ())
    ]


def _has_issued(authority: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        checks.check_signature(certificate, authority)
    except Refused:
        return False
    return True


def _responder_of(certificate: x509.Certificate) -> str | None:
    for access in extension(certificate, x509.AuthorityInformationAccess) or ():
        url = str(access.access_location.value)
        if access.access_method == AuthorityInformationAccessOID.OCSP and url.startswith(_SCHEME):
            return url
    return None


def _title(certificate: x509.Certificate) -> str:
    return f"the certificate with the serial number {certificate.serial_number:X}"
