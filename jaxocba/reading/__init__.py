"""Tables as people save them. What is ambiguous is refused with the reason, never guessed."""

import os
import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jaxocba.reading.files import Line, read_lines
from jaxocba.reading.values import decimal_mark, looks_numeric, parse_column

_TOTAL = re.compile(r"(?i)((grand|sub) ?)?(total[se]?|sum(me)?|gesamt|totaal)\s*:?")


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    text: Collection[str] = (),
) -> dict[str, list[Any]]:
    """The columns of a CSV, TSV or xlsx file, by name, for a problem's scenarios or decisions.

    A column holds integers, floats, booleans or text. The limits are 20 MB and 200,000 rows.

    Args:
        sheet: which sheet of a workbook, if several have content.
        encoding: of a text file that is not Unicode, such as "cp1252".
        decimal: "." or ",", for a file whose numbers do not show which it uses.
        text: columns to keep as text whatever they look like.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
    text = [text] if isinstance(text, str) else text
    try:
        lines, delimiter = read_lines(Path(path), sheet, encoding)
        header, body = _split(lines)
        columns = _columns(header, body)
        numeric = [cells for name, cells in columns.items() if name not in text]
        mark = decimal or decimal_mark(numeric, delimiter)
        return {
            name: [str(cell) for _, cell in cells]
            if name in text
            else parse_column(name, cells, mark)
            for name, cells in columns.items()
        }
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _filled(line: Line) -> int:
    return sum(cell != "" for cell in line.cells)


def _split(lines: list[Line]) -> tuple[Line, list[Line]]:
    """The header and the rows under it. Narrower lines above it are a title."""
    if not lines:
        raise ValueError("the file is empty")
    widths = Counter(map(_filled, lines))
    width = max(widths, key=lambda count: (widths[count], count))
    first = next(i for i, line in enumerate(lines) if _filled(line) >= width)
    if (
        first
        and _filled(lines[first - 1]) > 1
        and lines[first - 1].number == lines[first].number - 1
    ):
        unnamed = any(map(looks_numeric, lines[first].cells))
        first -= unnamed or _filled(lines[first - 1]) == width - 1  # a header that lacks a name
    header, body = lines[first], lines[first + 1 :]
    apart = len(body) > 1 and header.number + 1 < body[0].number == body[1].number - 1
    if width == 1 and apart and not looks_numeric(body[0].cells[-1]):
        raise ValueError(
            f"line {header.number} may be a title or the header: remove the title or the empty line"
        )
    if all(looks_numeric(cell) for cell in header.cells if cell != ""):
        raise ValueError(f"line {header.number} holds numbers, but must name the columns")
    if not body:
        raise ValueError(f"there are no rows under the header on line {header.number}")
    if _TOTAL.fullmatch(str(body[-1].cells[0])):
        raise ValueError(f"line {body[-1].number} looks like a total: remove it, or rename it")
    return header, body


def _columns(header: Line, body: list[Line]) -> dict[str, list[tuple[int, Any]]]:
    """Each column's cells, with their line numbers."""
    columns: dict[str, list[tuple[int, Any]]] = {}
    names = [str(cell) for cell in header.cells]
    for line in body:
        if line.cells == header.cells:
            raise ValueError(f"line {line.number} repeats the header")
    for i in range(max(len(line.cells) for line in (header, *body))):
        name = names[i] if i < len(names) else ""
        cells = [(line.number, line.cells[i] if i < len(line.cells) else "") for line in body]
        filled = [(number, cell) for number, cell in cells if cell != ""]
        if not name:
            counts_rows = i == 0 and [str(cell) for _, cell in cells] == list(
                map(str, range(len(cells)))
            )
            if filled and not counts_rows:  # pandas writes its index without a name
                raise ValueError(
                    f"line {filled[0][0]} has {filled[0][1]!r} in column {i + 1}, "
                    f"which has no name on line {header.number}"
                )
        elif name in columns:
            raise ValueError(f"two columns are named {name!r}")
        elif len(filled) < len(cells):
            number = next(number for number, cell in cells if cell == "")
            raise ValueError(
                f"line {number} has no value for {name!r}: fill it in, or remove the line"
            )
        else:
            columns[name] = cells
    return columns
