"""The TI's certificate types and what their keys are for (gemSpec_PKI, chapter 5)."""

import enum

import attrs

from kimfd.pki.oids import Purpose


class KeyUsage(enum.Flag):
    """Bits of the KeyUsage extension."""

    DIGITAL_SIGNATURE = enum.auto()
    NON_REPUDIATION = enum.auto()
    KEY_ENCIPHERMENT = enum.auto()
    KEY_AGREEMENT = enum.auto()


@attrs.frozen
class Usages:
    """The key usage for each kind of key, and the extended key usages."""

    ecc: KeyUsage
    rsa: KeyUsage
    purposes: tuple[Purpose, ...] = ()


@attrs.frozen(cache_hash=True)
class Profile:
    """A certificate type. A check asks for `needed`; our CA writes `issued`, which may be more."""

    name: str
    oid: str
    needed: Usages = attrs.field(repr=False)
    issued: Usages = attrs.field(
        default=attrs.Factory(lambda self: self.needed, takes_self=True), repr=False
    )
    enforces_cert_hash: bool = attrs.field(default=True, repr=False)
    """Whether an OCSP response must carry the certificate's hash (TUC_PKI_006)."""


_DS = KeyUsage.DIGITAL_SIGNATURE
_NR = KeyUsage.NON_REPUDIATION
_KE = KeyUsage.KEY_ENCIPHERMENT
_KA = KeyUsage.KEY_AGREEMENT

_TLS_CLIENT = Usages(_DS, _DS | _KE, (Purpose.CLIENT_AUTH,))
_TLS_SERVER = Usages(_DS, _DS | _KE, (Purpose.SERVER_AUTH,))
_TLS_BOTH = Usages(_DS, _DS | _KE, (Purpose.SERVER_AUTH, Purpose.CLIENT_AUTH))
_SIGNATURE = Usages(_DS, _DS)
_SEAL = Usages(_NR, _NR)

# Components. We meet a client module only as an ECDHE client, and ask for no more than that takes.
C_CM_TLS_CS = Profile(
    "C.CM.TLS-CS", "1.2.276.0.76.4.175", Usages(_DS, _DS, (Purpose.CLIENT_AUTH,)), _TLS_BOTH
)
C_AK_AUT = Profile("C.AK.AUT", "1.2.276.0.76.4.79", _TLS_BOTH)
C_FD_TLS_C = Profile("C.FD.TLS-C", "1.2.276.0.76.4.168", _TLS_CLIENT)
C_FD_TLS_S = Profile("C.FD.TLS-S", "1.2.276.0.76.4.169", _TLS_SERVER)
C_ZD_TLS_S = Profile("C.ZD.TLS-S", "1.2.276.0.76.4.157", _TLS_SERVER)
C_FD_SIG = Profile("C.FD.SIG", "1.2.276.0.76.4.203", _SIGNATURE)
C_FD_OSIG = Profile("C.FD.OSIG", "1.2.276.0.76.4.283", _SEAL)
C_TSL_SIG = Profile("C.TSL.SIG", "1.2.276.0.76.4.176", Usages(_NR, _NR, (Purpose.TSL_SIGNING,)))

# The cards of institutions (SMC-B), health professionals (HBA) and insured people (eGK).
C_HCI_AUT = Profile("C.HCI.AUT", "1.2.276.0.76.4.77", _TLS_CLIENT)
C_HCI_OSIG = Profile("C.HCI.OSIG", "1.2.276.0.76.4.78", _SEAL)
C_HP_AUT = Profile(
    "C.HP.AUT",
    "1.2.276.0.76.4.75",
    Usages(_DS | _KA, _DS | _KE, (Purpose.CLIENT_AUTH, Purpose.EMAIL_PROTECTION)),
)
C_CH_AUT = Profile("C.CH.AUT", "1.2.276.0.76.4.70", _SIGNATURE, enforces_cert_hash=False)
C_CH_AUT_ALT = Profile("C.CH.AUT_ALT", "1.2.276.0.76.4.212", _SIGNATURE, enforces_cert_hash=False)

PROFILES = {
    profile.name: profile
    for profile in (
        C_AK_AUT,
        C_CH_AUT,
        C_CH_AUT_ALT,
        C_CM_TLS_CS,
        C_FD_OSIG,
        C_FD_SIG,
        C_FD_TLS_C,
        C_FD_TLS_S,
        C_HCI_AUT,
        C_HCI_OSIG,
        C_HP_AUT,
        C_TSL_SIG,
        C_ZD_TLS_S,
    )
}
