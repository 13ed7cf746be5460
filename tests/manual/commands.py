"""docs/commands.md, from the commands' own help."""

import click

from kimfd.cli import main
from kimfd.tap import Options

HEAD = """\
# Commands

`make docs` writes this page from the code. A command exits with 0 if it has done its work, 1 if it
could not or a check has failed, and 2 for a wrong call. Those that need the configuration take it
from `--config FILE`, `$KIMFD_CONFIG` or `/etc/kimfd/kimfd.toml`.
"""


def render():
    rows = [(f"--{name}", text) for name, _, _, text, *_ in Options.optParameters]
    server = f"\n## twistd kimfd\n\n`twistd [-n] kimfd {Options.synopsis}`\n{_table(rows)}"
    return HEAD + server + "".join(_describe(click.Context(main, info_name="kimfd")))


def _describe(context):
    command = context.command
    if isinstance(command, click.Group):
        for name, each in sorted(command.commands.items()):
            yield from _describe(click.Context(each, context, name))
        return
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    text = "\n\n".join(" ".join(part.split()) for part in command.help.split("\n\n"))
    options = [p for p in command.params if isinstance(p, click.Option) and p.name != "config"]
    records = (option.get_help_record(context) for option in options)
    yield f"\n## {context.command_path}\n\n`{usage}`\n\n{text}\n{_table(filter(None, records))}"


def _table(rows):
    lines = ["| `{}` | {} |\n".format(*(cell.replace("|", "\\|") for cell in row)) for row in rows]
    return "\n| Option | |\n|---|---|\n" + "".join(lines) if lines else ""
