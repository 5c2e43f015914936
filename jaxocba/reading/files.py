"""From a file's bytes to lines of trimmed cells."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

MOST_BYTES = 20_000_000
MOST_ROWS = 200_000
_MOST_UNPACKED = 10 * MOST_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F, 0x1A])


class Line(NamedTuple):
    """A row that is not empty."""

    number: int
    cells: list[Any]  # text, or a workbook's numbers and booleans


def read_lines(
    path: Path, sheet: str | None, encoding: str | None
) -> tuple[list[Line], str | None]:
    """The lines of a file, and the character between its cells if it has one."""
    with path.open("rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ValueError(f"the file is larger than the limit of {MOST_BYTES // 10**6} MB")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, sheet), None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "this is an old .xls or a password-protected workbook: save it as xlsx or CSV"
        )
    text = _decode(data, encoding)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], declared[1]
    else:
        delimiter = _delimiter(text)
    return _lines(_records(text, delimiter, strict=True)), delimiter


def _decode(data: bytes, encoding: str | None) -> str:
    start = data[:200]
    unmarked = "utf-8"
    if start.count(0) > len(start) / 4:
        unmarked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    name = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or unmarked)
    try:
        text = data.decode(name)
    except LookupError:
        raise ValueError(f"unknown encoding {name!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not {name} (byte 0x{data[error.start]:02x}). Save the file as UTF-8, "
            "or name its encoding, such as --encoding cp1252 for Western European Windows"
        ) from None
    if "\0" in text:
        raise ValueError("this is not a CSV, TSV or xlsx file: it holds binary data")
    return text


def _records(text: str, delimiter: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    source = io.StringIO(re.sub(r'"[ ]+(?=[\r\n]|$)', '"', text), newline=None)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(
                f"line {number} has a stray or unclosed quote, or a huge cell ({error})"
            ) from None


def _delimiter(text: str) -> str:
    """The candidate that splits the most lines into the same number of cells, and names them."""

    def merit(delimiter: str) -> tuple[int, bool]:
        rows = [
            cells
            for _, cells in itertools.islice(_records(text[:200_000], delimiter, strict=False), 200)
        ]
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        if not widths:
            return 0, False
        width, count = widths.most_common(1)[0]
        first = next(cells for cells in rows if len(cells) == width)
        # One column of decimal commas also splits evenly, but under a header that does not.
        if delimiter == "," and width == 2 and re.fullmatch(r"[-+]?[\d.]+,\d+", ",".join(first)):
            return 0, False
        return count if 2 * count >= sum(map(any, rows)) or count > 1 else 0, delimiter != ","

    best = max("\t;,|", key=merit)
    return best if merit(best)[0] else "\x1f"  # a single column


def _workbook(data: bytes, sheet: str | None) -> list[Line]:
    import openpyxl  # slow to import

    try:
        if (
            sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > _MOST_UNPACKED
        ):
            raise ValueError(
                f"the workbook unpacks to more than the limit of {_MOST_UNPACKED // 10**6} MB"
            )
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        sheets = {}
        for page in book.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                page.reset_dimensions()  # some programs state a wrong size
                sheets[page.title] = _lines(enumerate(page.iter_rows(values_only=True), 1))
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(f"this is not a readable xlsx workbook ({error})") from None
    filled = [lines for lines in sheets.values() if lines]
    if not sheets or len(filled) > 1:
        raise ValueError(
            f"name one of the sheets {', '.join(book.sheetnames)}, as in FILE#SHEET or sheet="
        )
    return filled[0] if filled else []


def _lines(records: Iterable[tuple[int, Sequence[Any]]]) -> list[Line]:
    lines = []
    for number, record in records:
        cells = list(map(_cell, record))
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            lines.append(Line(number, cells))
        if len(lines) > MOST_ROWS + 1:
            raise ValueError(f"the table has more than the limit of {MOST_ROWS:,} rows")
    return lines


def _cell(value: Any) -> Any:
    if isinstance(value, int | float):
        return value
    text = "" if value is None else str(value)
    if not isinstance(value, str):
        text = text.removesuffix(" 00:00:00")  # a date
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE)).strip()
