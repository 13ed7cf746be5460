"""The certificates that the sandbox hands out. Each is made on first use."""

from datetime import UTC, datetime, timedelta

from kimfd.pki.certificates import read_certificates
from kimfd.pki.identity import IdentityFiles
from kimfd.pki.issuer import KeyType, Validity
from kimfd.pki.oids import Role
from kimfd.pki.profiles import (
    C_CH_AUT,
    C_CM_TLS_CS,
    C_FD_SIG,
    C_FD_TLS_C,
    C_FD_TLS_S,
    C_HCI_AUT,
    C_HCI_OSIG,
)
from kimfd.sandbox.pki import SandboxPKI
from kimfd.sandbox.ports import LOOPBACK

KEY_TYPES = {"rsa": KeyType.RSA, "ecc": KeyType.BRAINPOOL}

_INSURER = "109500969"


def client_modules(pki: SandboxPKI) -> dict[str, IdentityFiles]:
    def issue(name: str, key_type: KeyType, validity: Validity | None = None) -> IdentityFiles:
        return pki.identity(
            f"client-module-{name}",
            C_CM_TLS_CS,
            key_type,
            common_name=f"sandbox-{name}#CM",
            role=Role.CLIENT_MODULE,
            validity=validity,
        )

    now = datetime.now(UTC)
    revoked = issue("revoked", KeyType.RSA)
    pki.register.revoke(read_certificates(revoked.cert)[0])
    return {
        **{name: issue(name, key_type) for name, key_type in KEY_TYPES.items()},
        "p256": issue("p256", KeyType.P256),
        "expired": issue("expired", KeyType.RSA, (now - timedelta(400), now - timedelta(35))),
        "revoked": revoked,
    }


def server(pki: SandboxPKI, domain: str, key: str) -> IdentityFiles:
    hosts = [f"{service}.{domain}" for service in ("mail", "kas", "account-manager")]
    return pki.identity(
        f"{domain}-server-{key}",
        C_FD_TLS_S,
        KEY_TYPES[key],
        common_name=hosts[0],
        role=_role(domain),
        hosts=[*hosts, "localhost", LOOPBACK],
    )


def _role(domain: str) -> Role:
    return Role.EPA_AUTHZ if domain.endswith(".epa.telematik") else Role.FACHDIENST


def client(pki: SandboxPKI, domain: str, key: str) -> IdentityFiles:
    return pki.identity(
        f"{domain}-client-{key}",
        C_FD_TLS_C,
        KEY_TYPES[key],
        common_name=f"mail.{domain}",
        role=_role(domain),
    )


def card(pki: SandboxPKI, telematik_id: str) -> IdentityFiles:
    return pki.identity(
        f"card-{telematik_id}",
        C_HCI_AUT,
        KeyType.RSA,
        common_name=f"Praxis {telematik_id} TEST-ONLY",
        role=Role.PRAXIS_ARZT,
        telematik_id=telematik_id,
    )


def egk(pki: SandboxPKI, kvnr: str, generation: int = 1) -> IdentityFiles:
    return pki.identity(
        f"egk-{kvnr}-{generation}",
        C_CH_AUT,
        KeyType.BRAINPOOL,
        common_name=f"Erika Mustermann {kvnr} TEST-ONLY",
        role=Role.VERSICHERTER,
        units=[_INSURER, kvnr],
    )


def institution(pki: SandboxPKI, telematik_id: str, role: str = Role.PRAXIS_ARZT) -> IdentityFiles:
    return pki.identity(
        f"osig-{telematik_id}-{role}",
        C_HCI_OSIG,
        KeyType.BRAINPOOL,
        common_name=f"Praxis {telematik_id} TEST-ONLY",
        role=role,
        telematik_id=telematik_id,
    )


def signer(pki: SandboxPKI, role: Role) -> IdentityFiles:
    """With which a component of the record system signs its assertions."""
    name = role.name.lower().replace("_", "-")
    return pki.identity(name, C_FD_SIG, KeyType.BRAINPOOL, common_name=name, role=role)


def describe(files: IdentityFiles) -> dict[str, str]:
    """An identity as sandbox.json has it."""
    return {"cert": str(files.cert), "key": str(files.key)}
