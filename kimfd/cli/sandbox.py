"""`kimfd sandbox`: sign card tokens, and make trust fail to try a client's error paths."""

import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from kimfd.pki.certificates import read_certificates
from kimfd.pki.errors import Refused
from kimfd.pki.identity import Identity
from kimfd.sandbox.token import find_card, make_token
from kimfd.sandbox.trust.controls import Controls
from kimfd.settings import SettingError

folder_argument = click.argument("folder", metavar="DIR", type=Path)


@click.group()
def sandbox() -> None:
    """Sign tokens, revoke certificates or switch OCSP off. A running sandbox follows at once."""


@sandbox.command()
@folder_argument
@click.argument("name", metavar="ADDRESS")
def token(folder: Path, name: str) -> None:
    """Print a token for the Account Manager, signed by the card of an account in DIR.

    A Telematik-ID or a voucher's reference id works in place of ADDRESS.
    """
    file = folder / "sandbox.json"
    try:
        files = find_card(json.loads(file.read_bytes()), name)
    except OSError as error:
        raise click.ClickException(
            f"cannot read {file}: {error.strerror}; `twistd -n kimfd --sandbox DIR` writes it"
        ) from None
    except (ValueError, LookupError, TypeError, AttributeError):
        raise click.ClickException(f"{file} is damaged; start the sandbox again") from None
    if files is None:
        raise click.ClickException(f"{file} has no card for {name}")
    try:
        click.echo(make_token(Identity.load(files), time.time()))
    except SettingError as error:
        raise click.ClickException(error.cause) from None


@sandbox.command()
@folder_argument
@click.argument("file", metavar="CERT", type=Path)
@click.option("--undo", is_flag=True, help="Make the certificate good again.")
def revoke(folder: Path, file: Path, undo: bool) -> None:
    """Revoke a certificate of the sandbox in DIR. CERT is PEM or DER; of a chain, the first."""
    with _controls(folder) as controls:
        try:
            certificate = read_certificates(file)[0]
        except Refused as refusal:
            raise click.ClickException(refusal.reason) from None
        register = controls.register_of(certificate)
        if register is None:
            raise click.ClickException(f"{file} was not issued by the sandbox in {folder}")
        if undo:
            register.reinstate(certificate)
        else:
            register.revoke(certificate)
    click.echo(f"{file} is {'not revoked' if undo else 'revoked'}.")


@sandbox.command()
@folder_argument
@click.argument("state", type=click.Choice(["up", "down"]))
def ocsp(folder: Path, state: str) -> None:
    """Switch the OCSP responder of the sandbox in DIR. While down, it answers HTTP 503."""
    with _controls(folder) as controls:
        controls.switch_responder(up=state == "up")
    until = "" if state == "up" else " until you bring it up or start the sandbox again"
    click.echo(f"The OCSP responder is {state}{until}.")


@contextmanager
def _controls(folder: Path) -> Iterator[Controls]:
    controls = Controls(folder)
    try:
        if not controls.is_sandbox():
            raise click.ClickException(
                f"{folder} is no sandbox; `twistd -n kimfd --sandbox DIR` makes one"
            )
        yield controls
    except OSError as error:
        raise click.ClickException(f"cannot change the sandbox in {folder}: {error}") from None
