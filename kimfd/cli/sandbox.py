"""`kimfd sandbox`: make a sandbox's trust fail, to try a client's error paths."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

from kimfd.pki.certificates import read_certificates
from kimfd.pki.errors import Refused
from kimfd.sandbox.trust.controls import Controls

folder_argument = click.argument("folder", metavar="DIR", type=Path)


@click.group()
def sandbox() -> None:
    """Revoke certificates or switch OCSP off in a sandbox. A running one follows at once."""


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
