"""One table of a PSA, from a file, a data frame or an array, with a row for each draw."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxocba.core.recorded import Recorded, taken
from jaxocba.economics.cells import values
from jaxocba.reading import read_table

MOST_ROWS = 200_000
_LEAST_COUNT = 10  # In so many rows, the whole numbers from 0 or 1 are a numbering and not data.
# The usual names of the columns that number the draws, and that name the options of a long table.
_DRAW = "sample", "sim", "simulation", "iteration", "iter", "run", "draw", "index", "id"
_OPTION = "strategy", "strategy_name", "strategy_names", "option", "intervention", "treatment"


class FromFile(NamedTuple):
    """A file's columns, and its name for messages."""

    table: dict[str, list[Any]]
    source: str


@dataclasses.dataclass
class Sheet:
    """A table with a row for each draw.

    Attributes:
        source: what to call it in a message.
        rows: how many draws it has.
        columns: those with one value in each draw.
        by_option: a long table's columns, each as {option: values}.
        numbers: the draws' own numbers, if the table has them.
        is_named: whether the user named the columns, as is not so for an array.
    """

    source: str
    rows: int
    columns: dict[str, Any]
    by_option: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    numbers: list[Any] | None = None
    is_named: bool = True

    def aligned(self, other: "Sheet") -> "Sheet":
        """This table, in the order of the other's draws if both number them."""
        if self.rows != other.rows:
            raise ValueError(
                f"{self.source} has {self.rows:,} draws, but {other.source} has {other.rows:,}: "
                "each draw needs its inputs and its outcomes"
            )
        if self.numbers is None or other.numbers is None or self.numbers == other.numbers:
            return self
        if _is_count(self.numbers) and _is_count(other.numbers):  # R counts from 1, Python from 0.
            return self
        place = {number: row for row, number in enumerate(self.numbers)}
        if absent := [number for number in other.numbers if number not in place]:
            raise ValueError(
                f"{other.source} has draw {absent[0]}, and {self.source} does not. To join them "
                "by position, remove the draws' numbers, row names or index"
            )
        order = [place[number] for number in other.numbers]
        return dataclasses.replace(
            self,
            columns=_rows(self.columns, order),
            by_option={name: _rows(x, order) for name, x in self.by_option.items()},
            numbers=other.numbers,
        )


def read(table: Any, source: str, where: Mapping[str, Any]) -> Sheet:
    """The rows of a table whose columns have the values in `where`, if it has those columns.

    A long table, with a row for each draw and option, is made wide.
    """
    if isinstance(table, str | os.PathLike):
        table = FromFile(read_table(table, missing=True), str(table))
    if isinstance(table, FromFile):
        table, source = table
    columns = _columns(table, source)
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) > 1:
        short, long = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
        raise ValueError(
            f"{source}: column {short!r} has {lengths[short]:,} rows, but {long!r} has "
            f"{lengths[long]:,}"
        )
    labels = _row_labels(table, columns)
    columns = _without_sim_table_extras(_selected(columns, where, source))
    rows = len(next(iter(columns.values()), ()))
    draw, option = _find(columns, _DRAW), _find(columns, (*_OPTION, "strategy_id"))
    if draw and option and len(set(columns[draw])) < rows:
        sheet = _widened(columns, draw, option, source)
    else:
        numbering = [name for name, x in columns.items() if _is_numbering(x, name == draw)]
        numbers = list(columns[numbering[-1]]) if numbering else labels
        sheet = Sheet(
            source,
            rows,
            columns={name: x for name, x in columns.items() if name not in numbering},
            numbers=numbers if len(numbers) == len(set(numbers)) == rows else None,
            is_named=_has_names(table),
        )
    if not 2 <= sheet.rows <= MOST_ROWS:
        raise ValueError(f"{source} has {sheet.rows:,} draws, and needs from 2 to {MOST_ROWS:,}")
    return sheet


def _row_labels(table: Any, columns: Mapping[str, Any]) -> list[Any]:
    """The index of pandas, or a file's row names, or else nothing."""
    if hasattr(table, "iloc"):
        return list(table.index)
    names = getattr(next(iter(columns.values()), None), "row_names", ())
    return [int(x) if x.isdecimal() else x for x in names]


def _is_numbering(column: Any, is_so_named: bool) -> bool:
    """Whether a column numbers the draws, by its name or because it counts them in some order."""
    if is_so_named:
        has_fractions = any(isinstance(x, float | np.floating) and x % 1 != 0 for x in column)
        return len(set(column)) == len(column) and not has_fractions
    is_whole = all(isinstance(x, int | np.integer) for x in column)
    return len(column) >= _LEAST_COUNT and is_whole and _is_count(sorted(column))


def _is_count(numbers: list[Any]) -> bool:
    return any(numbers == list(range(first, first + len(numbers))) for first in (0, 1))


def _without_sim_table_extras(columns: dict[str, Any]) -> dict[str, Any]:
    """BCEA's `sim_table` without what it derives: the columns from U* on, and a row of means."""
    best = _find(columns, ("u*", "u."))  # R's `data.frame` turns the star into a point.
    if best is None or "U1" not in columns:
        return columns
    kept = {name: columns[name] for name in list(columns)[: list(columns).index(best)]}
    *draws, last = values(columns["U1"], "U1", "the net benefits")
    has_means = abs(last - np.mean(draws)) < 1e-3 * np.std(draws)
    return _rows(kept, list(range(len(draws)))) if has_means else kept


def _has_names(table: Any) -> bool:
    """Whether this is a mapping or a data frame, and not an array or a pandas Series."""
    return isinstance(table, Mapping) or hasattr(table, "columns")


def _columns(table: Any, source: str) -> dict[str, Any]:
    """The columns of a mapping, a data frame or an array, whose own are named 1, 2, ..."""
    if _has_names(table):
        names = list(table.columns if hasattr(table, "columns") else table.keys())
        if repeated := [x for x in names if names.count(x) > 1]:
            raise ValueError(f"{source} has two columns named {repeated[0]!r}: rename one")
        found = {str(name): table[name] for name in names}
    else:
        array = np.asarray(table)
        if array.ndim not in (1, 2):
            raise ValueError(f"{source} must be a table, a file or an array [draws, columns]")
        found = {str(j + 1): x for j, x in enumerate(np.atleast_2d(array.T))}
    found = {name: x if isinstance(x, Recorded) else _array(x) for name, x in found.items()}
    if wrong := [name for name, x in found.items() if isinstance(x, np.ndarray) and x.ndim != 1]:
        raise ValueError(f"{source}: column {wrong[0]!r} must have one value in each row")
    return found


def _array(column: Any) -> np.ndarray:
    """A column as an array. A list's numbers do not become text because of one stray word."""
    array = np.asarray(column)
    return np.asarray(column, dtype=object) if array.dtype.kind == "U" else array


def _find(columns: Mapping[str, Any], names: tuple[str, ...]) -> str | None:
    present = {name.lower().lstrip("."): name for name in columns}
    return next((present[name] for name in names if name in present), None)


def _rows(columns: Mapping[str, Any], rows: list[int]) -> dict[str, Any]:
    return {n: x[rows] if isinstance(x, np.ndarray) else taken(x, rows) for n, x in columns.items()}


def _selected(columns: dict[str, Any], where: Mapping[str, Any], source: str) -> dict[str, Any]:
    """The rows that `where` asks for. Of hesim's categories of cost, the default is the total."""
    if "total" in list(columns.get("category", ())):
        where = {"category": "total", **where}
    for name, wanted in where.items():
        if name in columns:
            rows = [row for row, x in enumerate(columns[name]) if _is_same(x, wanted)]
            if not rows:
                raise ValueError(f"{source}: {name} is never {wanted}, only {_some(columns[name])}")
            columns = _rows(columns, rows)
    return columns


def _is_same(value: Any, wanted: Any) -> bool:
    try:
        return float(value) == float(wanted)
    except (TypeError, ValueError):
        return str(value) == str(wanted)


def _some(column: Any) -> str:
    values = list(dict.fromkeys(map(str, column)))
    return ", ".join(values[:5]) + (", ..." if len(values) > 5 else "")


def _widened(columns: dict[str, Any], draw: str, option: str, source: str) -> Sheet:
    """A long table, with its draws in the order of their numbers."""
    keys = list(zip(columns[draw], map(str, columns[option]), strict=True))
    if blank := [row for row, (number, name) in enumerate(keys) if number != number or not name]:
        raise ValueError(f"{source}: row {blank[0] + 1} has no {draw!r} or no {option!r}")
    place = {key: row for row, key in enumerate(keys)}
    if len(place) < len(keys):
        twice = next(key for row, key in enumerate(keys) if place[key] != row)
        twins = _rows(columns, [row for row, key in enumerate(keys) if key == twice])
        few = [n for n in columns if len(set(twins[n])) > 1 and len(set(columns[n])) <= 20]
        remedy = (
            f". They differ in {few[0]} ({_some(twins[few[0]])}): choose one with `where`"
            if few
            else ""
        )
        raise ValueError(f"{source} has several rows for draw {twice[0]} of {twice[1]}{remedy}")
    numbers, options = sorted(set(columns[draw])), list(dict.fromkeys(x for _, x in keys))
    if absent := [(i, j) for j in options for i in numbers if (i, j) not in place]:
        raise ValueError(f"{source} has no row for draw {absent[0][0]} of {absent[0][1]}")
    rest = {name: x for name, x in columns.items() if name not in (draw, option)}
    parts = {j: _rows(rest, [place[i, j] for i in numbers]) for j in options}
    by_option = {name: {j: parts[j][name] for j in options} for name in rest}
    first = parts[options[0]]
    shared = {
        name: first[name]
        for name in rest
        if all(list(map(str, x)) == list(map(str, first[name])) for x in by_option[name].values())
    }
    return Sheet(source, len(numbers), shared, by_option, numbers)
