"""`kimfd certificate`: what createCert has handed out, and its revocation (A_21384)."""

import re
import time

import click
from cryptography.x509.oid import NameOID

from kimfd.accountmanager import certificates
from kimfd.accountmanager.certificates import Issued
from kimfd.accounts import records
from kimfd.accounts.address import Address
from kimfd.cli.online import Online, run_online
from kimfd.cli.shared import (
    AddressType,
    Record,
    config_file,
    config_option,
    iso,
    json_option,
    load_config,
    open_store,
    print_record,
    print_table,
)
from kimfd.config import Config, errors_of
from kimfd.pki.issuing import IssuerError, make_issuer
from kimfd.settings import SettingError, below
from kimfd.store.sql import Transaction


def _serial(text: str) -> int:
    """Hex, as kimfd, openssl or Windows shows it."""
    digits = re.sub(r"^0x|[\s:]", "", text.lower())
    if not re.fullmatch(r"[0-9a-f]{1,64}", digits):
        raise ValueError(f"{text!r} is not a serial number in hex")
    return int(digits, 16)


@click.group()
@config_option
def certificate() -> None:
    """List and revoke the certificates of client modules."""


@certificate.command("list")
@click.argument("address", type=AddressType(), required=False)
@json_option
@config_option
def list_certificates(address: Address | None, as_json: bool) -> None:
    """List all certificates, or those of one account."""
    with open_store(load_config()) as store, store.reading() as tx:
        if address is None:
            found = certificates.every(tx)
        elif account := records.find(tx, address):
            found = certificates.of_account(tx, account)
        else:
            raise click.ClickException(f"there is no account {address}")
    columns = ["serial", "address", "common_name", "state", "expires_at"]
    print_table([_describe(each) for each in found], columns, as_json)


@certificate.command()
@click.argument("serial", type=_serial)
@click.option("--issuer", metavar="NAME", help="Which CA's, if two have used this serial.")
@json_option
@config_option
def revoke(serial: int, issuer: str | None, as_json: bool) -> None:
    """Have the issuer revoke a certificate for good. SERIAL is in hex."""
    config = load_config()
    with open_store(config) as store:
        with store.reading() as tx:
            issued = _find(tx, serial, issuer)
        if issued.revoked_at is None:
            _ask_issuer(config, issued)
            with store.writing() as tx:
                certificates.mark_revoked(tx, issued, int(time.time()))
                issued = _find(tx, serial, issuer)
    print_record(_describe(issued), as_json)


def _find(tx: Transaction, serial: int, issuer: str | None) -> Issued:
    found = [each for each in certificates.with_serial(tx, serial) if issuer in (None, each.issuer)]
    if not found:
        raise click.ClickException(f"there is no certificate {serial:x}")
    if len(found) > 1:
        names = " or ".join(repr(each.issuer) for each in found)
        raise click.ClickException(f"several CAs have used this serial; add --issuer {names}")
    return found[0]


def _ask_issuer(config: Config, issued: Issued) -> None:
    async def ask(online: Online) -> None:
        with below("issuer"):
            if config.issuer is None:
                raise SettingError("", "is missing, and only an issuer can revoke")
            issuer = make_issuer(
                config.issuer, fetcher=online.fetcher, threads=online.threads, clock=online.clock
            )
        await issuer.revoke(issued.certificate)

    try:
        with errors_of(config_file()):
            run_online(ask, config.ti.name_servers)
    except IssuerError as error:
        raise click.ClickException(str(error)) from None


def _describe(issued: Issued) -> Record:
    names = issued.certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    unrevoked = "expired" if issued.expires_at < time.time() else "valid"
    return {
        "serial": issued.serial,
        "issuer": issued.issuer,
        "address": issued.address,
        "common_name": names[0].value if names else None,
        "state": unrevoked if issued.revoked_at is None else "revoked",
        "issued_at": iso(issued.issued_at),
        "expires_at": iso(issued.expires_at),
        "revoked_at": iso(issued.revoked_at),
    }
