"""The seam at which certificates are judged, and the parties that we talk to."""

import enum
from collections.abc import Awaitable, Sequence

import attrs
from cryptography import x509
from twisted.internet.defer import CancelledError
from twisted.logger import Logger
from zope.interface import Interface

from kimfd.pki.certificates import Holder
from kimfd.pki.errors import Refused
from kimfd.pki.oids import Role
from kimfd.pki.profiles import C_CM_TLS_CS, C_FD_TLS_C, C_FD_TLS_S, Profile

log = Logger()


class ICertificateVerifier(Interface):
    """Decides whether a certificate can be trusted. Callers go through `identify`."""

    def verify(certificate: x509.Certificate, profiles: Sequence[Profile]) -> Awaitable[Holder]:
        """The holder, if the certificate is trusted now and is of one of the `profiles`.

        Raises `Refused` otherwise. It is called in the reactor thread and must not block.
        """


class Roles(enum.Enum):
    """Admitting every role has to be spelt out: an empty set of roles admits nobody."""

    ANY = enum.auto()


@attrs.frozen
class Party:
    """A kind of peer: one that shows a certificate of this type with one of these roles."""

    name: str
    profile: Profile
    roles: frozenset[str] | Roles

    def admits(self, holder: Holder) -> bool:
        has_role = self.roles is Roles.ANY or bool(self.roles & holder.roles)
        return has_role and self.profile == holder.profile


# A_2144, A_2228: the certificates of client modules and of other Fachdienste.
CLIENT_MODULE = Party("client module", C_CM_TLS_CS, frozenset({Role.CLIENT_MODULE}))
PROVIDER_CLIENT = Party("provider", C_FD_TLS_C, frozenset({Role.FACHDIENST}))
PROVIDER_SERVER = Party("provider's server", C_FD_TLS_S, frozenset({Role.FACHDIENST}))


@attrs.frozen
class Peer:
    """Someone whose certificate has passed, and as what."""

    party: Party
    holder: Holder


async def identify(
    verifier: ICertificateVerifier, certificate: x509.Certificate, parties: Sequence[Party]
) -> Peer:
    """Which of `parties` the certificate belongs to. Raises only `Refused` or `CancelledError`."""
    try:
        holder = await verifier.verify(certificate, [party.profile for party in parties])
        return Peer(_party_of(holder, parties), holder)
    except (Refused, CancelledError):
        raise
    except Exception as error:
        log.failure("The certificate verifier {name} failed", name=type(verifier).__name__)
        raise Refused(None, f"the verifier failed with {type(error).__name__}") from error


def _party_of(holder: Holder, parties: Sequence[Party]) -> Party:
    # TUC_PKI_018 only reports the roles. Judging them here means that no verifier can forget to.
    for party in parties:
        if party.admits(holder):
            return party
    raise Refused(None, f"this {holder.profile.name} certificate has no role that is admitted here")
