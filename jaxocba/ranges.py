"""`from_ranges`: a table of scenarios, decisions or designs, from each input's distribution."""

import itertools
import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxocba.core.checks import one_of, whole_number
from jaxocba.core.features import is_blank

_DEFAULT_ROWS, _MOST_ROWS = 256, 2**20
_BITS = 30  # of each coordinate of a Sobol' point
_DIGITS = 6  # Values are rounded to so many, so that other machines and versions give the same.
# The parameters that each distribution needs. A normal or lognormal one may also have bounds.
_PARAMETERS = {
    "uniform": ("low", "high"),
    "loguniform": ("low", "high"),
    "integer": ("low", "high"),
    "triangular": ("low", "mode", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("mean", "sd"),
    "values": ("values",),
}
_COLUMNS = ("name", "distribution", "low", "high", "mode", "mean", "sd", "values")
_REMARKS = ("unit", "units", "description", "note", "notes", "comment", "comments", "source")


class _Continuous(NamedTuple):
    """An input, by its quantile function. Any other input is a list or a range of its levels."""

    ppf: Callable[[np.ndarray], np.ndarray]


def from_ranges(
    ranges: Any, rows: int | None = None, *, seed: int = 0, distinct: bool = False
) -> dict[str, Any]:
    """A table whose columns are independent, and spread evenly over the given distributions.

    If every input has a list of levels, and their combinations are at most `rows`, it has each
    combination once. Otherwise it is the start of a Sobol' sequence with a random digital shift
    (L'Ecuyer and Lemieux, 2002), through each input's quantile function. A longer table then begins
    with the shorter one, so a run directory serves both. A power of 2 spreads the rows best.

    A run's interval is for these rows. Unlike one with `sampled` scenarios, it leaves out the error
    of taking them for the distribution.

    Args:
        ranges: for each name, a tuple `(low, high)`, a list or a `range` of equally likely levels,
            or a frozen distribution of `scipy.stats`. Or a table with a row for each input and a
            column "name", as docs/selection.md describes.
        rows: how many to make. The default is 256, or all the combinations of levels.
        seed: fixes the shift.
        distinct: whether to drop repeated rows, as suits decisions and designs.

    >>> import jaxocba as jo
    >>> jo.from_ranges({"beds": range(2), "site": ["north", "south"]})
    {'beds': [0, 0, 1, 1], 'site': ['north', 'south', 'north', 'south']}
    >>> sorted(int(x) for x in jo.from_ranges({"load": (0, 8)}, 8)["load"])
    [0, 1, 2, 3, 4, 5, 6, 7]
    """
    inputs = _inputs(ranges)
    is_discrete = not any(isinstance(x, _Continuous) for x in inputs.values())
    combinations = math.prod(map(len, inputs.values())) if is_discrete else math.inf
    if rows is None:
        rows = int(combinations) if is_discrete else _DEFAULT_ROWS
    if (rows := whole_number("the number of rows", rows, 1)) > _MOST_ROWS:
        raise ValueError(f"ranges give at most {_MOST_ROWS:,} rows, not {rows:,}: ask for fewer")
    if combinations <= rows:
        table = list(itertools.product(*inputs.values()))
    else:
        points = _sobol(rows, len(inputs), whole_number("seed", seed, 0))
        table = list(zip(*map(_column, inputs, inputs.values(), points.T), strict=True))
    if distinct:
        table = list(dict.fromkeys(table))
    return dict(zip(inputs, map(list, zip(*table, strict=True)), strict=True))


def is_table_of_ranges(columns: Mapping[Any, Any]) -> bool:
    """Whether these are a table with a row for each input, and not the inputs themselves."""
    headings = {str(x).strip().lower() for x in columns}
    return "name" in headings and not headings.isdisjoint([*_COLUMNS[1:], "min", "max"])


def _sobol(rows: int, dimension: int, seed: int) -> np.ndarray:
    """[rows, dimension] points inside the unit cube.

    SciPy's own scrambling may change with its version, and stored runs would then lose their rows.
    """
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(dimension, scramble=False, bits=_BITS).random_base2((rows - 1).bit_length())
    shift = np.random.PCG64(seed).random_raw(dimension) >> np.uint64(64 - _BITS)
    return (((points[:rows] * 2**_BITS).astype(np.uint64) ^ shift) + 0.5) / 2**_BITS


def _column(name: str, given: Any, points: np.ndarray) -> list[Any]:
    if not isinstance(given, _Continuous):
        return [given[int(x * len(given))] for x in points]
    values = np.asarray(given.ppf(points), float)
    if values.shape != points.shape or not np.isfinite(values).all():
        raise ValueError(f"the distribution of {name!r} does not give one finite number a row")
    spread = float(np.ptp(given.ppf(np.array([0.25, 0.75])))) or math.inf
    return [
        round(x, _DIGITS - 1 - math.floor(math.log10(min(abs(x), spread)))) if x else x
        for x in values.tolist()
    ]


def _inputs(ranges: Any) -> dict[str, Any]:
    """Each input as a `_Continuous`, or as its levels."""
    if hasattr(ranges, "columns"):
        ranges = {name: list(ranges[name]) for name in ranges.columns}
    if not isinstance(ranges, Mapping) or not ranges:
        raise TypeError(f"ranges must be like {{'load': (0, 1)}} or a table, not {ranges!r:.80}")
    if not is_table_of_ranges(ranges):
        return {name: _from_value(name, value) for name, value in ranges.items()}
    headings = [str(x).strip().lower() for x in ranges]
    if unknown := [x for x in headings if x not in (*_COLUMNS, *_REMARKS)]:
        raise ValueError(
            f"a table of ranges has no column {unknown[0]!r}: its columns are "
            f"{', '.join(_COLUMNS)}, and perhaps a unit or notes"
        )
    found: dict[str, Any] = {}
    for number, cells in enumerate(zip(*ranges.values(), strict=True), 1):
        row = {x: y for x, y in zip(headings, cells, strict=True) if not is_blank(y)}
        if "name" not in row or (name := str(row["name"])) in found:
            raise ValueError(f"row {number} of the ranges needs a name of its own")
        found[name] = _from_row(name, {x: row[x] for x in _COLUMNS[1:] if x in row})
    if not found:
        raise ValueError("the table of ranges has no rows")
    return found


def _from_value(name: str, given: Any) -> Any:
    if hasattr(given, "ppf"):
        return _Continuous(given.ppf)
    if isinstance(given, tuple) and len(given) == 2:
        return _from_row(name, {"low": given[0], "high": given[1]})
    if isinstance(given, list | range | np.ndarray) and len(given):
        return given.tolist() if isinstance(given, np.ndarray) else given
    raise TypeError(
        f"{name!r} needs a tuple (low, high), a list of levels or a SciPy distribution, not "
        f"{given!r:.80}. A table of ranges has the columns name, low and high"
    )


def _from_row(name: str, row: dict[str, Any]) -> Any:
    """An input from the cells of its row that are not blank."""
    default = "values" if "values" in row else "uniform"
    kind = str(row.pop("distribution", default)).strip().lower()
    needed = _PARAMETERS[one_of(f"distribution of {name!r}", kind, _PARAMETERS)]
    bounds = ("low", "high") if "sd" in needed else ()
    if not {*needed} <= {*row} <= {*needed, *bounds}:
        raise ValueError(
            f"{name!r} is {kind}, so it takes {', '.join(needed)}, but it has "
            f"{', '.join(row) or 'none'}"
        )
    if kind == "values":
        return _levels(name, row["values"])
    for parameter, value in row.items():
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise ValueError(f"the {parameter} of {name!r} must be a number, not {value!r:.80}")
    low, high = row.get("low", -math.inf), row.get("high", math.inf)
    for is_met, rule in (
        (low < high, "a low below its high"),
        (low <= row.get("mode", low) <= high, "a mode between its low and its high"),
        (row.get("sd", 1) > 0, "a positive sd"),
        (kind != "loguniform" or low > 0, "a positive low"),
        (kind != "lognormal" or min(row["mean"], high) > 0, "a positive mean and high"),
        (kind != "integer" or low % 1 == high % 1 == 0, "whole numbers"),
    ):
        if not is_met:
            raise ValueError(f"{name!r} is {kind}, and needs {rule}")
    if kind == "integer":
        return range(int(low), int(high) + 1)
    distribution = _distribution(kind, row)
    start, end = distribution.cdf([low, high])
    return _Continuous(lambda points: distribution.ppf(start + (end - start) * points))


def _distribution(kind: str, row: dict[str, Any]) -> Any:
    from scipy import stats  # slow to import

    if kind == "normal":
        return stats.norm(row["mean"], row["sd"])
    if kind == "lognormal":
        variance = math.log1p((row["sd"] / row["mean"]) ** 2)  # of the logarithm
        return stats.lognorm(math.sqrt(variance), scale=row["mean"] * math.exp(-variance / 2))
    low, width = row["low"], row["high"] - row["low"]
    if kind == "triangular":
        return stats.triang((row["mode"] - low) / width, low, width)
    return stats.loguniform(low, row["high"]) if kind == "loguniform" else stats.uniform(low, width)


def _levels(name: str, cell: Any) -> list[Any]:
    """The levels between the bars of "1|2|4". They are numbers if they all can be."""
    if not isinstance(cell, str):
        return [cell]
    texts = [x.strip() for x in cell.split("|")]
    if not all(texts):
        raise ValueError(f"the values of {name!r} have a blank: {cell!r:.80}")
    if len(texts) == 1 and re.search("[,;]", cell):
        raise ValueError(
            f"the values of {name!r} need bars between them, as in 1|2|4: {cell!r:.80}"
        )
    for kind in (int, float):
        try:
            return [kind(x) for x in texts]
        except ValueError:
            continue
    return list(texts)
