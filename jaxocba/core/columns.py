"""The scenarios or the decisions as named columns, in the user's own values."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def columns(tree: Any) -> dict[str, list[Any]]:
    """The leaves of a pytree as lists, by name. A bare array is named "value".

    A single column whose rows are dicts is split into a column for each of their keys.
    """
    if type(tree) is dict and all(hasattr(leaf, "shape") for leaf in tree.values()):
        return {str(name): np.asarray(leaf).tolist() for name, leaf in tree.items()}
    found = {
        jax.tree_util.keystr(path, simple=True, separator=".") or "value": np.asarray(leaf).tolist()
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
    rows = found.get("value", [None])
    if len(found) == 1 and all(isinstance(row, Mapping) for row in rows):
        names = dict.fromkeys(name for row in rows for name in row)
        return {str(name): [row.get(name, "") for row in rows] for name in names}
    return found


def named_fields(row: Any) -> Mapping[Any, Any] | None:
    """The fields of a dataclass, a mapping or a named tuple, or None for anything else."""
    if dataclasses.is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    if isinstance(row, Mapping):
        return row
    return row._asdict() if hasattr(row, "_asdict") else None


def flat(table: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """The table with each column "x" of equally long lists split into "x[0]", "x[1]" and so on."""
    found: dict[str, list[Any]] = {}
    for name, rows in table.items():
        if all(isinstance(row, list | tuple) and len(row) == len(rows[0]) for row in rows):
            places = enumerate(zip(*rows, strict=True))
            found |= flat({f"{name}[{i}]": list(column) for i, column in places})
        else:
            found[name] = rows
    return found


def shown(value: Any) -> str:
    """A value as text, without the digits that come of rounding a decimal number to binary."""
    if not isinstance(value, float):
        return str(value)
    if value % 1 == 0:
        return str(value).removesuffix(".0")
    with np.errstate(over="ignore"):
        single = np.float32(value)
    shortest = single if float(single) == value else float(f"{value:.13g}")
    return str(shortest).removesuffix(".0")


def shortened(column: list[Any]) -> list[Any]:
    """A column for people to read. Its floats keep four digits of their own and of their range."""
    floats = [x for x in column if isinstance(x, float) and math.isfinite(x)]
    spread = max(floats, default=0) - min(floats, default=0) or math.inf

    def short(x: Any) -> Any:
        if not isinstance(x, float) or not math.isfinite(x) or x % 1 == 0:
            return x
        return round(x, max(3 - math.floor(math.log10(min(abs(x), spread))), 0))

    return list(map(short, column))


def labels(rows: Any, noun: str = "decision") -> list[str]:
    """A short name for each of some decisions or designs.

    The first column serves if its values are distinct, and it is text or the only column. Otherwise
    a name lists every column.
    """
    table = flat(columns(rows))
    for name, column in table.items():
        short = shortened(column)
        if len(set(map(shown, short))) == len(set(map(shown, column))):
            table[name] = short
    heading, first = next(iter(table.items()))
    may_serve = len(table) == 1 or all(isinstance(x, str) for x in first)
    if may_serve and len({shown(x) for x in first}) == len(first):
        prefix = f"{noun} " if heading == "value" else f"{heading} = "
        return [shown(x) if isinstance(x, str) else prefix + shown(x) for x in first]
    return [
        ", ".join(f"{name} = {shown(x)}" for name, x in zip(table, row, strict=True))
        for row in zip(*table.values(), strict=True)
    ]
