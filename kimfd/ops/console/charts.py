"""The geometry of stacked bar charts, which the template draws as SVG."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import attrs

from kimfd.ops.console import words

COLUMNS = 60
COLUMN_WIDTH = 6
HEIGHT = 110


@attrs.frozen
class Bar:
    x: int
    y: float
    height: float
    colour: str
    label: str


@attrs.frozen
class Chart:
    title: str
    top: str
    start: str
    legend: Sequence[tuple[str, str, str]]
    """The name, colour and sum of each line."""
    bars: Sequence[Bar]


def charts(columns: Mapping[int, Counter[str]]) -> list[Chart]:
    mail = {"accepted": "blue", "fetched": "green", "relayed": "violet"}
    return [
        _chart("Mail", columns, mail, words.number),
        _chart("Data", columns, {"in": "blue", "out": "green"}, words.size),
        _chart("Clients", columns, {"connections": "blue", "refusals": "red"}, words.number),
    ]


def _chart(
    title: str,
    columns: Mapping[int, Counter[str]],
    colours: Mapping[str, str],
    spell: Callable[[float], str],
) -> Chart:
    top = max(sum(column[line] for line in colours) for column in columns.values()) or 1
    bars = []
    for place, (at, column) in enumerate(columns.items()):
        y = float(HEIGHT)
        for line, colour in colours.items():
            if column[line]:
                height = HEIGHT * column[line] / top
                y -= height
                label = f"{words.moment(at, '%H:%M:%S')}: {spell(column[line])} {line}"
                bars.append(Bar(place * COLUMN_WIDTH, round(y, 1), round(height, 1), colour, label))
    legend = [
        (line, colour, spell(sum(column[line] for column in columns.values())))
        for line, colour in colours.items()
    ]
    return Chart(title, spell(top), words.moment(min(columns), "%H:%M"), legend, bars)
