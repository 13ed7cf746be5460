"""The `kimfd` command for operators."""

import click

from kimfd import __version__
from kimfd.cli.account import account
from kimfd.cli.backup import backup, restore, verify
from kimfd.cli.certificate import certificate
from kimfd.cli.check_config import check_config
from kimfd.cli.debug_log import debug_log
from kimfd.cli.dns_records import dns_records
from kimfd.cli.move import move_to_postgres
from kimfd.cli.queue import queue
from kimfd.cli.record import record
from kimfd.cli.sandbox import sandbox
from kimfd.cli.shared import Commands, config_option
from kimfd.cli.trust import check_cert, check_tsl
from kimfd.cli.voucher import voucher


@click.group(
    "kimfd",
    cls=Commands,
    commands=[
        account,
        backup,
        certificate,
        check_cert,
        check_config,
        check_tsl,
        debug_log,
        dns_records,
        move_to_postgres,
        queue,
        record,
        restore,
        sandbox,
        verify,
        voucher,
    ],
)
@click.version_option(__version__, prog_name="kimfd")
@config_option
def main() -> None:
    """Look after a kimfd host. The server itself starts with `twistd kimfd`."""
