"""`kimfd debug-log`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from kimfd.cli.shared import config_option, iso, json_option, load_config, print_record
from kimfd.ops.debuglog import KEPT, LONGEST, DebugSwitch
from kimfd.settings import duration


@click.group("debug-log")
@config_option
def debug_log() -> None:
    """Note commands and reply codes for a limited time, in all workers of this host."""


def _span(_context: object, _option: object, text: str) -> int:
    try:
        seconds = duration(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    if not 0 < seconds <= LONGEST:
        raise click.BadParameter("must be from 1s to 24h")
    return seconds


@debug_log.command()
@click.option("--for", "span", default="30m", callback=_span, metavar="TIME", help="Default: 30m.")
@config_option
@json_option
def on(span: int, as_json: bool) -> None:
    """Switch it on, or give it a new end."""
    with _switch(as_json) as switch:
        switch.end_at(int(time.time()) + span)


@debug_log.command()
@click.option("--keep", is_flag=True, help="Keep the file for one more day.")
@config_option
@json_option
def off(keep: bool, as_json: bool) -> None:
    """Switch it off, and delete it."""
    with _switch(as_json) as switch:
        if not keep:
            switch.delete()
        elif files := switch.files():
            switch.end_at(min(files[0].until, int(time.time())))


@debug_log.command()
@config_option
@json_option
def status(as_json: bool) -> None:
    """Show whether it is on, and where it is."""
    with _switch(as_json):
        pass


@contextmanager
def _switch(as_json: bool) -> Iterator[DebugSwitch]:
    """Shows the state afterwards."""
    configuration = load_config()
    switch = DebugSwitch(configuration.log.folder or configuration.store.folder)
    try:
        switch.look(time.time())
        yield switch
        files = switch.files()
    except OSError as error:
        raise click.ClickException(f"{switch.folder}: {error.strerror}") from None
    state: dict[str, object] = {"state": "on" if files and files[0].is_on(time.time()) else "off"}
    for file in files[:1]:
        state |= {"until": iso(file.until), "file": str(file.path), "size": file.size}
        state["deleted_at"] = iso(file.until + KEPT)
    print_record(state, as_json)
