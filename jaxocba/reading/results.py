"""The columns of a table of results.

Such a table often has columns that the question does not use, and those must not cause a refusal.
So each column is read by itself, and carries its faults and doubts until it is used.
"""

from collections.abc import Collection
from typing import Any

from jaxocba.core.recorded import Recorded
from jaxocba.reading.lines import Cautions, Line, Uncomputed, as_text, check_area, cite
from jaxocba.reading.parsing import is_missing, parse_with_missing
from jaxocba.reading.row_names import skip_row_names
from jaxocba.reading.values import Cells, decimal_mark, looks_numeric, unambiguous_marks


def recorded_columns(
    header: Line,
    body: list[Line],
    cautions: Cautions,
    *,
    source: str,
    text: Collection[str],
    decimal: str | None,
    delimiter: str | None,
) -> dict[str, list[Any]]:
    """Return each column as a `Recorded` list. `source` names the file in messages."""
    if delimiter is not None:
        body = _within_header(header, body, cautions)
    columns, faults, row_names = _named_columns(header, body, cautions)
    present = {name: [x for x in cells if not is_missing(x[1])] for name, cells in columns.items()}
    marks = {
        name: unambiguous_marks([cells]) for name, cells in present.items() if name not in text
    }
    all_marks = {mark for found in marks.values() for mark in found}
    table: dict[str, Recorded] = {}
    for name, cells in columns.items():
        written = [as_text(cell) for _, cell in cells]
        doubts: Cautions = []
        if name in faults:
            table[name] = Recorded(written, [""] * len(cells), fault=f"{source}: {faults[name]}")
            continue
        try:
            if uncomputed := next((x for _, x in cells if isinstance(x, Uncomputed)), None):
                raise ValueError(uncomputed.fault)
            if name in text:
                table[name] = Recorded(written, written)
                continue
            if decimal is None and not marks[name] and len(all_marks) == 1:
                (mark,) = all_marks
                if mark == "," and delimiter != ";":
                    _note_points(name, present[name], doubts)
            else:
                mark = decimal or decimal_mark([present[name]], delimiter)
            values = parse_with_missing(name, cells, mark, doubts)
            table[name] = Recorded(values, written, doubts=[f"{source}: {x}" for x in doubts])
        except ValueError as error:
            table[name] = Recorded(written, written, fault=f"{source}: {error}")
    for column in table.values():
        column.row_names = row_names
    return dict(table)


def _within_header(header: Line, body: list[Line], cautions: Cautions) -> list[Line]:
    """Cut off the cells beyond the header, but refuse a number, which may be half of a value."""
    width = max(header.width, len(header.cells))
    longer = [line for line in body if len(line.cells) > width]
    for line in longer:
        if looks_numeric(line.cells[width]):
            raise ValueError(
                f"line {line.number} has {line.cells[width]!r} in column {width + 1}, which has no "
                f"name on line {header.number}: name the column, or put quotes around values that "
                "hold the delimiter"
            )
    if longer:
        cautions.append(
            f"skipped the cells beyond the header on {cite(longer)}. If a value holds the "
            "delimiter, put quotes around it"
        )
    return [line._replace(cells=line.cells[:width]) for line in body] if longer else body


def _named_columns(
    header: Line, body: list[Line], cautions: Cautions
) -> tuple[dict[str, Cells], dict[str, str], list[str]]:
    """Return each column's cells, the faults of missing or repeated names, and any row names."""
    width = max(len(line.cells) for line in (header, *body))
    check_area(len(body), width)
    columns: dict[str, Cells] = {}
    faults, row_names = {}, []
    for i in range(width):
        name = as_text(header.at(i))
        cells = [(line.number, line.at(i)) for line in body]
        if not name:
            if all(x == "" for _, x in cells):
                continue
            if not columns and skip_row_names(cells, cautions):
                row_names = [as_text(cell) for _, cell in cells]
                continue
            name = f"unnamed column {i + 1}"
            faults[name] = f"column {i + 1} has no name on line {header.number}: name or remove it"
        if columns.setdefault(name, cells) != cells:
            faults[name] = f"two columns are named {name!r} on line {header.number}: rename one"
    return columns, faults, row_names


def _note_points(name: str, cells: Cells, doubts: Cautions) -> None:
    """Warn that this column's points were read as thousands because of another column's commas."""
    pointed = [(line, x) for line, x in cells if isinstance(x, str) and "." in x]
    if pointed and all(looks_numeric(x) for _, x in cells):
        doubts.append(
            f"line {pointed[0][0]}, column {name!r}: the point in {pointed[0][1]!r} was taken to "
            "separate thousands, as another column has decimal commas. Say which mark is decimal "
            "with --decimal . or --decimal ,"
        )
