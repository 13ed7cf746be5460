"""A host belongs to one environment of the TI, and uses nothing of the other (A_14249)."""

from cryptography import x509
from twisted.application.service import Service

from kimfd.epa.settings import PRODUCTION, TEST
from kimfd.services import StartError
from kimfd.settings import SettingError
from kimfd.store.database import Database
from kimfd.store.errors import StoreError
from kimfd.store.sql import Transaction

_TEST_MARKS = ("TEST-ONLY", "NOT-VALID")


def check_trust(environment: str, anchor: x509.Certificate) -> None:
    """Raises `SettingError` for the key "environment". Each list is signed under its anchor."""
    name = anchor.subject.rfc4514_string()
    found = TEST if any(mark in name.upper() for mark in _TEST_MARKS) else PRODUCTION
    if found != environment:
        cause = f'is "{environment}", but the trust anchor {name} belongs to {found}'
        raise SettingError("environment", cause)


class Stamp(Service):
    """Marks a store on first use. It must start after the database and before any port."""

    def __init__(self, database: Database, environment: str) -> None:
        self._database = database
        self._environment = environment

    def startService(self) -> None:
        try:
            with self._database.connection().writing() as tx:
                found = _stamp(tx, self._environment)
        except StoreError as error:
            raise StartError(f"cannot open the store: {error}") from error
        if found != self._environment:
            raise StartError(
                f'the store belongs to {found}, but epa.environment is "{self._environment}"; '
                "each environment needs a store of its own"
            )
        Service.startService(self)


def _stamp(tx: Transaction, environment: str) -> str:
    sql = "INSERT INTO environment (id, name) VALUES (1,?) ON CONFLICT (id) DO NOTHING"
    tx.execute(sql, environment)
    [(found,)] = tx.all("SELECT name FROM environment")
    return str(found)
