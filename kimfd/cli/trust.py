"""`kimfd check-cert` and `kimfd check-tsl`: exit 0 for accepted, 1 for refused."""

import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click
from cryptography import x509

from kimfd import settings
from kimfd.cli.online import Online, run_online
from kimfd.cli.shared import iso
from kimfd.pki import tuc018
from kimfd.pki.certificates import read_certificates
from kimfd.pki.errors import Code, Refused
from kimfd.pki.ocsp.client import OCSPClient, Question
from kimfd.pki.oids import Role
from kimfd.pki.profiles import PROFILES
from kimfd.pki.tsl import rules
from kimfd.pki.tsl.files import read_anchor, read_source
from kimfd.pki.tsl.keeper import check_signer_status
from kimfd.pki.tsl.reader import read_list
from kimfd.pki.tsl.rules import SignedList

_OCSP_TIMEOUT = 10
_SKIPPED = Refused(Code.NO_OCSP_CHECK, "the status was not asked for")


def _moment(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _shared_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.argument("file", type=Path),
        click.option("--anchor", type=Path, required=True, help="The TSL signer CA."),
        click.option("--at", type=_moment, metavar="ISO-TIME", help="Judge as of then, not now."),
        click.option(
            "--grace-period",
            type=settings.duration,
            default="0d",
            metavar="TIME",
            help="How long an overdue list still counts, like 5d.",
        ),
        click.option("--offline", is_flag=True, help="Do not ask the OCSP responder."),
    ):
        command = option(command)
    return command


@click.command("check-tsl")
@_shared_options
@click.option("--tsl", type=Path, help="The list in use, which this one is to follow.")
def check_tsl(
    file: Path,
    anchor: Path,
    tsl: Path | None,
    at: datetime | None,
    grace_period: int,
    offline: bool,
) -> None:
    """Check a trust list by TUC_PKI_001."""
    signed, anchor_certificate = _check_list(file, anchor, at or datetime.now(UTC), grace_period)
    known = signed.trust_list
    for cause in known.skipped:
        _say("warning", "entry", f"passed over: {cause}")
    try:
        if change := rules.announced_anchor(known):
            name, since = change.certificate.subject, change.active_from.timestamp()
            _say("ok", "new anchor", f"{name.rfc4514_string()} from {iso(since)}")
    except Refused as refusal:
        _say("warning", "new anchor", f"ignored: {refusal}")
    if tsl is not None:
        with _step("succession"):
            known = read_list(read_source(tsl))
            later = rules.is_successor(signed.trust_list, known.id, known.sequence)
        _say("ok", "succession", f"follows {known.sequence}" if later else "the list in use")
    elif not offline:
        _say("warning", "OCSP", "without --tsl, the list names the responder for its own signer")

    async def status(ocsp: OCSPClient) -> None:
        await check_signer_status(ocsp, signed.signer, anchor_certificate, known)

    _finish(None if offline else status)


@click.command("check-cert")
@_shared_options
@click.option("--tsl", type=Path, required=True, help="The trust list.")
@click.option(
    "--profile",
    type=click.Choice(list(PROFILES), case_sensitive=False),
    metavar="TYPE",
    required=True,
    help=f"One of {', '.join(PROFILES)}.",
)
@click.option("--role", "roles", multiple=True, metavar="OID", help="Demand it, or one of several.")
def check_cert(
    file: Path,
    tsl: Path,
    anchor: Path,
    profile: str,
    roles: tuple[str, ...],
    at: datetime | None,
    grace_period: int,
    offline: bool,
) -> None:
    """Check a certificate, PEM or DER, by TUC_PKI_018."""
    now = at or datetime.now(UTC)
    trust_list = _check_list(tsl, anchor, now, grace_period)[0].trust_list
    with _step("certificate"):
        certificate = read_certificates(file)[0]
        checked = tuc018.check_certificate(certificate, trust_list, [PROFILES[profile]], now)
    holder, issuer = checked.holder, checked.issuer.certificate
    _say("ok", "certificate", f"{holder.profile.name} from {issuer.subject.rfc4514_string()}")
    held = ", ".join(map(_role_name, sorted(holder.roles))) or "none"
    with _step("roles"):
        if roles and not holder.roles.intersection(roles):
            raise Refused(None, f"the certificate lacks {' or '.join(roles)}; its roles: {held}")
    for step, value in (
        ("roles", held),
        ("Telematik-ID", holder.telematik_id),
        ("KVNR", holder.kvnr),
    ):
        if value:
            _say("ok", step, value)

    async def status(ocsp: OCSPClient) -> None:
        url = tuc018.ocsp_url(checked.issuer)
        question = Question(certificate, issuer, url, holder.profile.enforces_cert_hash)
        if refusal := (await ocsp.ask(question, trust_list.responders)).refusal:
            raise refusal

    _finish(None if offline else status)


def _check_list(
    file: Path, anchor_file: Path, now: datetime, grace: int
) -> tuple[SignedList, x509.Certificate]:
    with _step("anchor"):
        anchor = read_anchor(anchor_file)
    with _step("trust list"):
        signed = rules.verify_list(read_source(file), anchor, now)
        trust_list = signed.trust_list
        warning = rules.check_validity(trust_list, now, timedelta(seconds=grace))
    until = iso(trust_list.next_update.timestamp())
    _say("ok", "trust list", f"number {trust_list.sequence}, next update {until}")
    if warning:
        _say("warning", "trust list", warning)
    return signed, anchor


def _finish(check_status: Callable[[OCSPClient], Coroutine[Any, Any, None]] | None) -> None:
    if check_status is None:
        _say("warning", "OCSP", _SKIPPED)
    else:
        with _step("OCSP"):
            run_online(lambda online: check_status(_ocsp_client(online)))
        _say("ok", "OCSP", "good")
    click.echo("accepted")


def _ocsp_client(online: Online) -> OCSPClient:
    return OCSPClient(online.fetcher, online.threads, online.clock, _OCSP_TIMEOUT)


@contextmanager
def _step(name: str) -> Iterator[None]:
    try:
        yield
    except Refused as refusal:
        _say("FAILED", name, refusal)
        click.echo("refused")
        sys.exit(1)


def _say(result: str, step: str, detail: object) -> None:
    text = "".join(c if c.isprintable() else "?" for c in str(detail))
    click.echo(f"{result:8}{step + ':':14}{text}")


def _role_name(oid: str) -> str:
    return next((f"{oid} ({role.name})" for role in Role if role == oid), oid)
