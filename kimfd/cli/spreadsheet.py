"""CSV as spreadsheets save it, and as they open it without harm."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

import attrs

from kimfd import text

MAX_SIZE = 16 * 2**20
MAX_ROWS = 100_000
MAX_COLUMNS = 256
MAX_ROW_LENGTH = 256 * 1024

_MAX_LINES = 2**21
"""Empty ones too. Excel may write all 2**20 rows of a sheet."""
_DELIMITERS = ";,\t|"
_MAX_TITLE_ROWS = 50
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_PADDING = " \N{ZERO WIDTH SPACE}\N{ZERO WIDTH NO-BREAK SPACE}"

_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[;,\t ]*$', re.IGNORECASE | re.MULTILINE)
_TEXT_FORMULA = re.compile(r'="([^"]*)"')
# Umlauts in UTF-8, and inside a word in the code pages of DOS and the Mac.
_UTF8_UMLAUT = re.compile(rb"\xc3[\x84\x96\x9c\x9f\xa4\xb6\xbc]")
_FOREIGN_UMLAUT = re.compile(rb"[A-Za-z][\x81\x84\x8a\x94\x9a\x9f][a-z]")

_MANGLED = re.compile(
    r"[+-]?\d+([.,]\d+)?E[+-]\d+ | \d+[.,]00? | \#+ | \#(NV|N/A|[A-ZÜ/0]+[!?])",
    re.IGNORECASE | re.VERBOSE,
)
# The words that can be part of a number, a date or a truth value, in English and German.
_VALUE_WORD = re.compile(
    r"e|t|am|pm|eur|true|false|wahr|falsch|mrz|(jan|feb|m[aä][riy]|apr|ju[nl]|aug|sep|o[ck]t|nov"
    r"|de[cz])(uary?|ruary?|ch|z|il|[eiy]|ust|t|tember|ober|ember)?",
    re.IGNORECASE,
)


class Unreadable(Exception):
    """Not a table. The message names the line where there is one, and never quotes the file."""


@attrs.frozen
class Row:
    line: int
    """Where it starts in the file."""
    cells: list[str]


def read(
    data: bytes, is_header: Callable[[list[str]], bool], encoding: str | None = None
) -> list[Row]:
    """The first row that `is_header` and those below it that are not empty; none without it."""
    if len(data) > MAX_SIZE:
        raise Unreadable(f"the file is larger than {MAX_SIZE // 2**20} MB; split it")
    if data.startswith(_WORKBOOKS):
        raise Unreadable("this is a workbook; save it as CSV")
    content = _decode(data, encoding)
    too_long = Unreadable(f"the file has more than {MAX_ROWS} rows; split it")
    if content.count("\n") > _MAX_LINES:
        raise too_long
    announced = _SEPARATOR_LINE.match(content)
    delimiters = announced[1] if announced and announced[1] in _DELIMITERS else _DELIMITERS
    headers = {d: row for d in delimiters if (row := _header(content, d, is_header))}
    if not headers:
        return []
    delimiter = min(headers, key=lambda d: (headers[d].line, -len(headers[d].cells)))
    rows = list(islice(_rows(content, delimiter, headers[delimiter].line), MAX_ROWS + 2))
    if len(rows) > MAX_ROWS + 1:
        raise too_long
    return rows


def is_mangled(cell: str) -> bool:
    """Whether this is what a spreadsheet leaves of an id that it took for a number or formula."""
    return bool(_MANGLED.fullmatch(cell))


def write(rows: Iterable[Sequence[str | None]]) -> bytes:
    """For German Excel: semicolons and UTF-8 with a mark, which a `sep=` line would cancel."""
    output = io.StringIO()
    writer = csv.writer(output, delimiter=";", quoting=csv.QUOTE_ALL)
    writer.writerows([_as_text(cell or "") for cell in row] for row in rows)
    return output.getvalue().encode("utf-8-sig")


def _as_text(cell: str) -> str:
    # Quotes do not keep a spreadsheet from computing or converting a cell. A tab in front does,
    # also after the sheet is saved again, and `read` drops it as padding.
    words = re.findall(r"[^\W\d_]+", cell)
    stays_text = cell[:1].isalnum() and not all(map(_VALUE_WORD.fullmatch, words))
    return cell if stays_text or not cell else f"\t{cell}"


def _decode(data: bytes, encoding: str | None) -> str:
    if encoding is not None:
        data = data.decode(encoding, "replace").encode("utf-8", "replace")
    content = text.decode(data)
    if text.UNREADABLE in content and _is_windows_1252(data):
        content = text.decode(data.decode("cp1252", "replace").encode())
    if fault := re.search(f"[\0{text.UNREADABLE}]", content):
        line = content.count("\n", 0, fault.start()) + 1
        raise Unreadable(
            f"line {line}: a character is damaged or in an unclear encoding; "
            'save the file as "CSV UTF-8", or name its --encoding, such as cp1252 or cp850'
        )
    return unicodedata.normalize("NFC", content)


def _is_windows_1252(data: bytes) -> bool:
    with suppress(UnicodeDecodeError):
        data.decode()
        return False
    is_unicode = data.startswith(codecs.BOM_UTF8) or b"\0" in data or _UTF8_UMLAUT.search(data)
    return not (is_unicode or _FOREIGN_UMLAUT.search(data))


def _header(content: str, delimiter: str, is_header: Callable[[list[str]], bool]) -> Row | None:
    with suppress(Unreadable):
        top = islice(_rows(content, delimiter, 1, strict=False), _MAX_TITLE_ROWS + 1)
        return next((row for row in top if is_header(row.cells)), None)
    return None


def _rows(content: str, delimiter: str, first_line: int, strict: bool = True) -> Iterator[Row]:
    content = content.split("\n", first_line - 1)[-1].removesuffix("\x1a")  # DOS's end of file
    # Strictness finds a stray quote, but would also refuse the padding behind a good one.
    if strict and (' "' in content or '" ' in content):
        edge = re.escape(delimiter) + r"\n"
        content = re.sub(rf'(?<![^{edge}]) *+("(?:[^"]++|"")*+") *+(?![^{edge}])', r"\1", content)
    line, length = first_line, 0

    def lines() -> Iterator[str]:  # csv bounds a cell, but not their number
        nonlocal length
        for each in io.StringIO(content):
            if (length := length + len(each)) > MAX_ROW_LENGTH:
                raise Unreadable(f"line {line}: the row is longer than {MAX_ROW_LENGTH} characters")
            yield each

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            if any(cells) and any(cells := [_trim(cell) for cell in cells]):
                if strict and any(cells[MAX_COLUMNS:]):
                    raise Unreadable(f"line {line}: the row has more than {MAX_COLUMNS} columns")
                yield Row(line, cells[:MAX_COLUMNS])
            line, length = first_line + reader.line_num, 0
    except csv.Error:
        raise Unreadable(f"line {line}: a quote is not closed, or a cell is too long") from None


def _trim(cell: str) -> str:
    cell = cell.strip().strip(_PADDING)
    formula = _TEXT_FORMULA.fullmatch(cell)  # how many programs protect leading zeros
    return formula[1].strip() if formula else cell
