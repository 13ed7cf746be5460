"""The five operations of I_Authentication_Insurant."""

from pathlib import Path

from cryptography import x509
from twisted.logger import Logger

from kimfd.epa import audit
from kimfd.epa.authn import challenges, renewals, tokens, wire
from kimfd.epa.authn.challenges import Challenges
from kimfd.epa.authn.wire import PHRA, REQUEST, RESPONSE
from kimfd.epa.saml import builder
from kimfd.epa.saml.checker import AssertionChecker, BadAssertion, ExpiredAssertion
from kimfd.epa.saml.claims import Claims
from kimfd.epa.saml.signatures import BadSignature, signed_body
from kimfd.epa.settings import Side
from kimfd.epa.soap.envelope import Invalid, Message
from kimfd.epa.soap.faults import TelematikFault
from kimfd.epa.soap.isolation import isolated
from kimfd.epa.soap.names import WST, only
from kimfd.epa.soap.schemas import load_schema
from kimfd.epa.soap.service import Operation, Service
from kimfd.epa.system import System
from kimfd.pki.errors import Refused
from kimfd.pki.identity import Identity
from kimfd.pki.verifier import identify
from kimfd.safexml import Element
from kimfd.store.sql import Transaction
from kimfd.web.messages import Handler

log = Logger()

MAX_REQUEST_SIZE = 64 * 1024


class Authentication:
    """The login for the callers on one side. Its tokens are addressed to that side."""

    def __init__(
        self,
        system: System,
        signer: Identity,
        checker: AssertionChecker,
        side: Side = Side.INTERNET,
    ) -> None:
        self._side = side
        self._system = system
        self._signer = signer
        self._checker = checker
        self._loaded: Challenges | None = None
        ours = Path(__file__).with_name("authn.xsd")
        schema = load_schema(system.settings, ours, "fd/phr/AuthenticationService.xsd")
        service = Service(system, self._operations(), schema, MAX_REQUEST_SIZE, wire.TRUST_FAULTS)
        self.interfaces: dict[str, Handler] = {"I_Authentication_Insurant": service}

    async def sweep(self) -> None:
        """Remove what has expired."""
        now = self._system.now()

        def forget(tx: Transaction) -> None:
            challenges.forget_old(tx, now)
            renewals.forget_old(tx, now)

        await self._system.database.write(forget)
        while await self._system.database.write(lambda tx: audit.forget_old(tx, now)):
            pass

    def _operations(self) -> dict[str, Operation]:
        trust, get_events = WST.uri, f"{PHRA.uri}/GetAuditEvents"
        operations = {
            f"{trust}/RST/Issue": Operation(REQUEST, self._challenge, f"{trust}/RSTR/Challenge"),
            f"{trust}/RSTR/ChallengeFinal": Operation(
                RESPONSE, self._log_in, f"{trust}/RSTRC/IssueFinal"
            ),
            f"{trust}/RST/Renew": Operation(REQUEST, self._renew, f"{trust}/RSTR/RenewFinal"),
            f"{trust}/RST/Cancel": Operation(REQUEST, self._log_out, f"{trust}/RSTR/CancelFinal"),
        }
        if self._side is Side.INTERNET:  # a practice has no business with the log
            operations[get_events] = Operation(
                PHRA["GetAuditEvents"],
                self._audit_events,
                fault_action=f"{get_events}Fault",
                faults=wire.AUDIT_FAULTS,
            )
        return operations

    async def _challenge(self, message: Message) -> Element:
        wire.expect(message.body, "Issue")
        challenge = (await self._challenges()).new(self._system.now())
        return wire.challenge_reply(message.body, challenge)

    async def _log_in(self, message: Message) -> Element:
        # A_14229 gives the order: signature, certificate, body, challenge.
        system, arrived_at = self._system, self._system.now()
        try:
            body, certificate = await system.threads.run(isolated, signed_body, message)
        except BadSignature as error:
            raise Invalid(str(error)) from None
        claims = await self._holder_of(certificate)
        challenge = wire.challenge_in(body)
        known = await self._challenges()
        edition = tokens.new_edition(system.now())
        token = await system.threads.run(
            tokens.issue,
            system.settings,
            self._side,
            self._signer,
            claims,
            certificate.subject,
            edition,
        )

        def admit(tx: Transaction) -> None:
            if not known.spend(tx, challenge, arrived_at):
                raise Invalid("the challenge is unknown, expired or used")
            renewals.offer(tx, edition, edition.issued_at)
            _record(tx, audit.Code.LOGIN, claims, edition.issued_at, always=True)

        await system.database.write(admit)
        return wire.login_reply(body, token)

    async def _renew(self, message: Message) -> Element:
        wire.expect(message.body, "Renew")
        try:
            old = await self._checker.login_in(_target(message, "RenewTarget"), self._side)
        except BadAssertion as error:
            raise wire.unable_to_renew(str(error)) from None
        edition = tokens.new_edition(self._system.now())
        token = await self._system.threads.run(builder.reissue, self._signer, old.content, edition)

        def exchange(tx: Transaction) -> None:
            if not renewals.take(tx, old.edition):
                raise wire.unable_to_renew("the token is not on the list of renewable ones")
            renewals.offer(tx, edition, old.authenticated_at)

        await self._system.database.write(exchange)
        return wire.token_reply(message.body, token)

    async def _log_out(self, message: Message) -> Element:
        """This only ends renewal. The token stays valid until it expires."""
        wire.expect(message.body, "Cancel")
        try:
            token = await self._checker.login_in(_target(message, "CancelTarget"), self._side)
        except ExpiredAssertion:
            return wire.logout_reply(message.body)
        except BadAssertion as error:
            raise Invalid(str(error)) from None
        now = self._system.now()

        def cancel(tx: Transaction) -> None:
            first = renewals.take(tx, token.edition)
            _record(tx, audit.Code.LOGOUT, token.claims, now, always=first)

        await self._system.database.write(cancel)
        return wire.logout_reply(message.body)

    async def _audit_events(self, message: Message) -> Element:
        system = self._system
        try:
            claims = await self._checker.check_insurant(message)
        except BadAssertion as error:
            log.info("Refused an assertion: {cause}", cause=str(error))
            raise TelematikFault(wire.ASSERTION_INVALID) from None
        now = system.now()
        await system.database.write(lambda tx: _record(tx, audit.Code.AUTHN_LOG_READ, claims, now))
        events = await system.database.read(
            lambda tx: audit.of(tx, claims.actor_id, audit.Component.AUTHN)
        )
        return await system.threads.run(wire.audit_reply, events, system.settings)

    async def _holder_of(self, certificate: x509.Certificate) -> Claims:
        try:
            holder = (await identify(self._system.verifier, certificate, tokens.CARDS)).holder
            if holder.kvnr is None:
                raise Refused(None, "its subject does not give one KVNR")
        except Refused as refusal:
            log.info("Refused a card: {cause}", cause=str(refusal))
            raise wire.invalid_card() from None
        return tokens.claims_of(holder, holder.kvnr)

    async def _challenges(self) -> Challenges:
        if self._loaded is None:
            self._loaded = await self._system.database.write(Challenges.load)
        return self._loaded


def _target(message: Message, name: str) -> Element:
    target = only(message.body, WST[name])
    if target is None:
        raise Invalid(f"there must be exactly one {name}")
    return target


def _record(
    tx: Transaction, code: audit.Code, claims: Claims, now: int, *, always: bool = False
) -> None:
    event = audit.Event(code, now, claims.actor_id, claims.name)
    if always or not audit.is_repeat(tx, claims.actor_id, event):
        audit.record(tx, claims.actor_id, event)
