"""`kimfd dns-records`."""

import ipaddress

import click

from kimfd import config, zone
from kimfd.cli.shared import config_file, config_option, load_config
from kimfd.settings import Server
from kimfd.ti import records
from kimfd.ti.records import Offer

_HTTPS_PORT = 443


def _server(text: str) -> Server:
    server = Server.from_setting(text)
    host = server.host.removesuffix(".").lower()
    if not zone.is_host_name(host):
        raise ValueError(f"an SRV record needs a full host name, found {host!r}")
    if server.port == 0:
        raise ValueError("an SRV record needs a port other than 0")
    return Server(host, server.port)


def _address(text: str) -> str:
    return str(ipaddress.ip_address(text))


@click.command("dns-records")
@click.option(
    "--account-manager", type=_server, metavar="HOST[:PORT]", help="Announce an Account Manager."
)
@click.option("--kas", type=_server, metavar="HOST[:PORT]", help="Announce an attachment service.")
@click.option(
    "--internet-address",
    "internet_addresses",
    type=_address,
    multiple=True,
    metavar="IP",
    help="Where apps reach the ePA gateway. May be repeated.",
)
@config_option
def dns_records(
    account_manager: Server | None, kas: Server | None, internet_addresses: tuple[str, ...]
) -> None:
    """Print this host's DNS records, as part of a zone file. PORT defaults to 443."""
    others = [
        Offer(service, server.host, server.port or _HTTPS_PORT)
        for service, server in [(records.ACCOUNT_MANAGER, account_manager), (records.KAS, kas)]
        if server is not None
    ]
    configuration = load_config()
    if internet_addresses and not configuration.gateway:
        raise click.UsageError("--internet-address is for a host with a [gateway] section")
    with config.errors_of(config_file()):
        in_ti = zone.records_of(configuration, others)
        public = zone.public_records_of(configuration, internet_addresses)
    click.echo(records.zone_text(in_ti), nl=False)
    for host in sorted({offer.host for offer in others} - {configuration.host.name.lower()}):
        click.echo(f"; {host} is another host, and needs an A record of its own.")
    if public:
        click.echo("; What follows belongs in the public DNS, not in the TI's.")
        click.echo(records.zone_text(public), nl=False)
        if all(record.kind == "TXT" for record in public):
            click.echo(f"; {public[0].name} needs an A record too; give --internet-address.")
