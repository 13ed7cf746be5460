"""What is behind createCert: a fresh key and its certificate as PKCS#12, and the record of it."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

import attrs
from cryptography import x509
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    PrivateFormat,
    pkcs12,
)
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from kimfd.accounts.records import Account
from kimfd.pki.identity import PrivateKey
from kimfd.pki.issuer import KeyType, generate_key
from kimfd.pki.issuing.interface import MAX_NAME_SIZE, IIssuer
from kimfd.services import Threads
from kimfd.store.database import Database
from kimfd.store.sql import Transaction, Value

log = Logger()

MAX_PER_DAY = 20
MAX_PASSWORD_SIZE = 512

_DAY = 86400

# Java finds no key in a file whose key bag is plain, so a file without protection gets the empty
# password. cryptography will not take that, but RFC 7292, B.2 makes the same of one zero, since
# it repeats the password with its closing zeros. Bouncy Castle's PBKDF2 refuses an empty password,
# hence the older cipher; with no secret, it has nothing to protect.
_UNPROTECTED = (
    PrivateFormat.PKCS12.encryption_builder()
    .key_cert_algorithm(pkcs12.PBES.PBESv1SHA1And3KeyTripleDESCBC)
    .build(b"\0")
)


class BadRequest(Exception):
    """The caller has asked for something that cannot be had. The cause is fit to show them."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause


class CertificateDesk:
    """Hands out keys and certificates (A_2302, A_18784). A key is never stored or logged."""

    def __init__(
        self,
        issuer: IIssuer,
        key_type: KeyType,
        database: Database,
        threads: Threads,
        clock: IReactorTime,
    ) -> None:
        self._issuer = issuer
        self._key_type = key_type
        self._database = database
        self._threads = threads
        self._clock = clock
        self._under_way: Counter[str] = Counter()

    async def create(
        self, account: Account, common_name: str, password: bytes | None, *, suffix: str = "#CM"
    ) -> bytes:
        """A PKCS#12 file. Raises `BadRequest`, `IssuerError` or `StoreError`."""
        name = common_name.encode(errors="surrogatepass")
        _check_text("commonName", name, MAX_NAME_SIZE - len(suffix))
        if password is not None:
            _check_text("certPassword", password, MAX_PASSWORD_SIZE)
        self._under_way[account.id] += 1
        try:
            await self._check_allowance(account)
            return await self._create(account, common_name + suffix, password)
        finally:
            self._under_way -= Counter([account.id])

    async def _check_allowance(self, account: Account) -> None:
        """An earlier request is either still under way, or in the store before it is read."""
        under_way, since = self._under_way[account.id], int(self._clock.seconds()) - _DAY
        issued = await self._database.read(lambda tx: _count_since(tx, account, since))
        if issued + under_way > MAX_PER_DAY:
            raise BadRequest(f"an account gets at most {MAX_PER_DAY} certificates in a day")

    async def _create(self, account: Account, common_name: str, password: bytes | None) -> bytes:
        key = await self._threads.run(generate_key, self._key_type)
        certificate, *chain = await self._issuer.issue(key, common_name)
        now = int(self._clock.seconds())
        await self._database.write(lambda tx: add(tx, certificate, account, now))
        log.info("Issued the client certificate {serial}", serial=_hex(certificate.serial_number))
        return await self._threads.run(_pack, key, certificate, chain, password)


def _check_text(field: str, value: bytes, max_size: int) -> None:
    if not value:
        raise BadRequest(f"{field} is empty")
    if len(value) > max_size:
        raise BadRequest(f"{field} is longer than {max_size} bytes")
    try:
        text = value.decode()
    except UnicodeDecodeError:
        raise BadRequest(f"{field} is not UTF-8") from None
    if any(unicodedata.category(character) in ("Cc", "Cf", "Zl", "Zp") for character in text):
        raise BadRequest(f"{field} holds a control character")


def _pack(
    key: PrivateKey,
    certificate: x509.Certificate,
    chain: Sequence[x509.Certificate],
    password: bytes | None,
) -> bytes:
    """A_19542. The name is the entry's alias in a Java key store."""
    encryption = BestAvailableEncryption(password) if password else _UNPROTECTED
    return pkcs12.serialize_key_and_certificates(
        b"clientmodul", key, certificate, chain, encryption
    )


@attrs.frozen
class Issued:
    """A certificate in the store (A_21384)."""

    serial: str
    issuer: str
    address: str | None
    """None once the account is gone."""
    der: bytes = attrs.field(repr=False)
    issued_at: int
    expires_at: int
    revoked_at: int | None

    @property
    def certificate(self) -> x509.Certificate:
        return x509.load_der_x509_certificate(self.der)


def add(tx: Transaction, certificate: x509.Certificate, account: Account, now: int) -> None:
    """The account may have been deleted while the issuer was at work."""
    tx.execute(
        "INSERT INTO certificates (serial, issuer, account_id, certificate, issued_at, expires_at)"
        " VALUES (?, ?, (SELECT id FROM accounts WHERE id = ?), ?, ?, ?)",
        _hex(certificate.serial_number),
        certificate.issuer.rfc4514_string(),
        account.id,
        certificate.public_bytes(Encoding.DER),
        now,
        int(certificate.not_valid_after_utc.timestamp()),
    )


def every(tx: Transaction) -> list[Issued]:
    return _select(tx, "")


def of_account(tx: Transaction, account: Account) -> list[Issued]:
    return _select(tx, "WHERE account_id = ?", account.id)


def with_serial(tx: Transaction, serial: int) -> list[Issued]:
    """Two CAs may have given out the same serial."""
    return _select(tx, "WHERE serial = ?", _hex(serial))


def mark_revoked(tx: Transaction, issued: Issued, now: int) -> None:
    """A second revocation keeps the date of the first."""
    tx.execute(
        "UPDATE certificates SET revoked_at = ?"
        " WHERE serial = ? AND issuer = ? AND revoked_at IS NULL",
        *(now, issued.serial, issued.issuer),
    )


def forget_expired(tx: Transaction, now: int) -> None:
    tx.execute("DELETE FROM certificates WHERE expires_at < ?", now)


def _count_since(tx: Transaction, account: Account, moment: int) -> int:
    sql = "SELECT COUNT(*) FROM certificates WHERE account_id = ? AND issued_at > ?"
    return int(tx.all(sql, account.id, moment)[0][0])


def _select(tx: Transaction, condition: str, *values: Value) -> list[Issued]:
    rows = tx.all(
        "SELECT serial, issuer, address, certificate, issued_at, expires_at, revoked_at"
        " FROM certificates LEFT JOIN accounts ON accounts.id = account_id"
        f" {condition} ORDER BY issued_at, serial",
        *values,
    )
    return [Issued(*row) for row in rows]


def _hex(serial: int) -> str:
    return f"{serial:x}"
