"""Decide whose assertions count."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

import attrs
from cryptography import x509

from kimfd.epa.saml import reader
from kimfd.epa.saml.claims import Claims, issuer_name
from kimfd.epa.saml.reader import Assertion, BadAssertion
from kimfd.epa.settings import Side
from kimfd.epa.soap.envelope import Message
from kimfd.epa.soap.isolation import isolated
from kimfd.epa.soap.names import SAML, only
from kimfd.epa.system import System
from kimfd.pki import checks
from kimfd.pki.errors import Refused
from kimfd.pki.profiles import C_HCI_OSIG
from kimfd.pki.verifier import Party, Roles, identify
from kimfd.safexml import Element

__all__ = ["AssertionChecker", "BadAssertion", "ExpiredAssertion", "ForeignAssertion"]

CLOCK_SKEW = 60
"""How far an issuer's clock may be ahead of ours. Expiry gets no such allowance."""

# A_14927: the connector's ePA module writes an institution's assertion, for 24 hours.
INSTITUTION_ISSUER = "urn:epa:telematik:fmePA"
INSTITUTION_LIFETIME = 24 * 3600

# Roles are left to the operations, which have an error of their own for them (A_17839).
_INSTITUTION = Party("institution", C_HCI_OSIG, Roles.ANY)


class ForeignAssertion(BadAssertion):
    """It is well-formed, signed and in its time, but not from this system's login."""


class ExpiredAssertion(BadAssertion):
    """It is from this system's login, and its time is over."""


class AssertionChecker:
    def __init__(self, system: System, login_certificates: Sequence[x509.Certificate]) -> None:
        self._system = system
        self._login_certificates = frozenset(login_certificates)

    async def check(self, message: Message) -> Claims:
        """The insurant or institution for whom a connector calls. Raises `BadAssertion`."""
        assertion = await self._read(message.security)
        if assertion.claims.is_insurant:
            return self._as_login(assertion, Side.TI).claims
        return await self._as_institution(assertion)

    async def check_insurant(self, message: Message) -> Claims:
        """Like `check` for an app, where an institution's assertion is foreign too (A_16487)."""
        return (await self.login_in(message.security, Side.INTERNET)).claims

    async def login_in(self, holder: Element | None, side: Side) -> Assertion:
        """The token of this system's login that is a child of `holder`. Raises `BadAssertion`."""
        return self._as_login(await self._read(holder), side)

    async def _read(self, holder: Element | None) -> Assertion:
        element = None if holder is None else only(holder, SAML["Assertion"])
        if element is None:
            raise BadAssertion("there must be exactly one assertion")
        return await self._system.threads.run(isolated, reader.read, element)

    def _as_login(self, assertion: Assertion, side: Side) -> Assertion:
        ours = (
            assertion.signer in self._login_certificates
            and assertion.issuer == issuer_name(self._system.settings, "authn")
            and assertion.claims.is_insurant
        )
        self._check_time(assertion, ExpiredAssertion if ours else BadAssertion)
        if not ours:
            raise ForeignAssertion("the assertion is not from this system's login")
        self._check_audience(assertion)
        if self._system.settings.separate_logins and not self._is_for(assertion, [side]):
            raise BadAssertion("the assertion is from the login on the other side")
        try:
            checks.check_time(assertion.signer, datetime.fromtimestamp(self._system.now(), UTC))
        except Refused as refusal:
            raise BadAssertion(f"the login's certificate is refused: {refusal}") from None
        return assertion

    async def _as_institution(self, assertion: Assertion) -> Claims:
        self._check_time(assertion, BadAssertion)
        self._check_audience(assertion)
        if assertion.issuer != INSTITUTION_ISSUER:
            raise BadAssertion("the institution's assertion is not from an ePA module")
        edition = assertion.edition
        if edition.expires_at - edition.issued_at > INSTITUTION_LIFETIME + CLOCK_SKEW:
            raise BadAssertion("the institution's assertion lasts longer than 24 hours")
        try:
            peer = await identify(self._system.verifier, assertion.signer, [_INSTITUTION])
        except Refused as refusal:
            raise BadAssertion(f"the institution's certificate is refused: {refusal}") from None
        if peer.holder.telematik_id != assertion.claims.actor_id:  # A_14688
            raise BadAssertion("the certificate and the assertion differ in the Telematik-ID")
        return attrs.evolve(assertion.claims, roles=peer.holder.roles)

    def _check_time(self, assertion: Assertion, expired: type[BadAssertion]) -> None:
        now = self._system.now()
        if now >= assertion.edition.expires_at:
            raise expired("the assertion has expired")
        if now + CLOCK_SKEW < assertion.edition.issued_at:
            raise BadAssertion("the assertion is not valid yet")

    def _check_audience(self, assertion: Assertion) -> None:
        if not self._is_for(assertion, Side):
            raise BadAssertion("the assertion is meant for another system")

    def _is_for(self, assertion: Assertion, sides: Iterable[Side]) -> bool:
        names = {self._system.settings.name_on(side).lower() for side in sides}
        # SAML core, 2.5.1.4: each restriction has to be met.
        return all(
            any(audience.lower().removeprefix("https://") in names for audience in audiences)
            for audiences in assertion.audiences
        )
