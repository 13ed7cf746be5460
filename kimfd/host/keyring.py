"""The host's own certificates and keys, and their renewal while it runs."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from cryptography import x509
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)
from twisted.logger import Logger

from kimfd.pki.identity import Identity, IdentityFiles, PrivateKey
from kimfd.pki.tls import is_rsa
from kimfd.services import Threads
from kimfd.settings import SettingError, below

log = Logger()

Packed = dict[str, list[str]]
"""Identities as PEM, for another process. It holds private keys, so it belongs in pipes only."""


class Keyring:
    """Everything is named by its key in the configuration."""

    def __init__(self, given: Packed) -> None:
        """What is `given` stands in for the files until a reload."""
        self._given = given
        self.certificates: dict[str, x509.Certificate] = {}
        self._files: dict[str, Sequence[IdentityFiles]] = {}
        self._in_use: dict[str, list[Identity]] = {}
        self._users: dict[str, list[Callable[[list[Identity]], object]]] = defaultdict(list)

    def identity(self, key: str, files: IdentityFiles) -> Identity:
        """One that stays until the next start."""
        with below(key):
            [identity] = self._unpacked(key) or [Identity.load(files)]
        self._in_use[key] = [identity]
        self.certificates[key] = identity.certificate
        return identity

    def for_tls(self, key: str, files: Sequence[IdentityFiles]) -> list[Identity]:
        if key not in self._files:
            self._files[key] = files
            self._use(key, self._unpacked(key) or _load(key, files))
        return self._in_use[key]

    def packed(self) -> Packed:
        return {key: list(map(_pack, identities)) for key, identities in self._in_use.items()}

    def on_renewal(self, key: str, user: Callable[[list[Identity]], object]) -> None:
        self._users[key].append(user)

    async def reload(self, threads: Threads) -> None:
        """Read the TLS identities again. Unusable files change nothing."""
        for key, files in self._files.items():
            try:
                identities = await threads.run(_load, key, files)
                if _shown(identities) != _shown(self._in_use[key]):
                    for user in self._users[key]:
                        user(identities)
                    self._use(key, identities)
                    log.info("New certificates for {key} are in use", key=key)
            except SettingError as error:
                log.error("The old certificates stay in use: {cause}", cause=str(error))

    def _unpacked(self, key: str) -> list[Identity]:
        return list(map(_unpack, self._given.get(key, [])))

    def _use(self, key: str, identities: list[Identity]) -> None:
        self._in_use[key] = identities
        for number, identity in enumerate(identities, 1):
            self.certificates[f"{key}[{number}]"] = identity.certificate


def _load(key: str, files: Sequence[IdentityFiles]) -> list[Identity]:
    identities = []
    for number, pair in enumerate(files, 1):
        with below(f"{key}[{number}]"):
            identities.append(Identity.load(pair))
    if len(set(map(is_rsa, identities))) < len(identities):
        raise SettingError(key, "TLS has room for one RSA and one ECC certificate")
    return identities


def _pack(identity: Identity) -> str:
    key = identity.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    chain = (each.public_bytes(Encoding.PEM) for each in (identity.certificate, *identity.chain))
    return b"".join([key, *chain]).decode()


def _unpack(pem: str) -> Identity:
    key = load_pem_private_key(pem.encode(), None, unsafe_skip_rsa_key_validation=True)
    assert isinstance(key, PrivateKey)
    certificate, *chain = x509.load_pem_x509_certificates(pem.encode())
    return Identity(certificate, key, tuple(chain))


def _shown(identities: list[Identity]) -> list[tuple[x509.Certificate, ...]]:
    return [(identity.certificate, *identity.chain) for identity in identities]
