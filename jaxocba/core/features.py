"""Scenarios or decisions as a matrix of numeric features, for models that learn across them.

Numbers, dates and durations become one column each. Text is one-hot encoded. Nested rows, such as
dicts, dataclasses and lists, are encoded field by field.
"""

import collections
import dataclasses
import datetime
import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxocba._xla.tracing import is_traced
from jaxocba.core.columns import named_fields

_MOST_CATEGORIES = 32  # Only this many of the commonest values of a text column are encoded.
_LEAST_RANGE = 1e-3  # A scaled column with a smaller range would lose its differences in float32.

Path = tuple[Any, ...]  # the keys and positions that lead from a table to one of its columns


class _Part(NamedTuple):
    """Some columns of a table, as they were given.

    Attributes:
        paths: of each column.
        values: numbers [rows, columns], or the list of one column's texts.
        where: what to call them in an error message.
    """

    paths: list[Path]
    values: Any
    where: str


class Categories(NamedTuple):
    """The `common` texts of a column, which get indicators, and whether it had no others."""

    common: tuple[Any, ...]
    complete: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Encoding:
    """How a table became a matrix, so that further rows can be encoded in the same way.

    Attributes:
        columns: the path of each column of the table, with its categories if it holds text.
        exponents: [d] a column of the matrix was divided by 2 to this power.
        shifts: [2, d] and then lowered by the sum of these, which is exact to twice float32.
    """

    columns: tuple[tuple[Path, Categories | None], ...] = dataclasses.field(
        metadata={"static": True}
    )
    exponents: Any
    shifts: Any

    def apply(self, name: str, table: Any) -> Any:
        """The features [rows, d] of a table that has the same columns, and perhaps others."""
        wanted = list(dict.fromkeys(path[0] for path, _ in self.columns if path))
        has_names = isinstance(table, dict) or hasattr(table, "columns")
        if wanted and has_names and all(column in table for column in wanted):
            table = {x: table[x] for x in wanted} if isinstance(table, dict) else table[wanted]
        rows, parts = _parts(name, table, None, lenient=True)
        given = {
            path: part.values if isinstance(part.values, list) else part.values[:, i : i + 1]
            for part in parts
            for i, path in enumerate(part.paths)
        }
        if len(given) == len(self.columns) == 1:  # A lone column needs no name.
            given = {self.columns[0][0]: next(iter(given.values()))}
        by_position = [x for x in given if len(x) == 1 and isinstance(x[0], int)]
        if self.columns and set(by_position) - {path for path, _ in self.columns}:
            raise ValueError(f"{name} has {len(given)} columns, not the run's {len(self.columns)}")
        blocks = [np.zeros((rows, 0))]
        for path, categories in self.columns:
            if categories is None or categories.common:
                where = name + "".join(f"[{key!r}]" for key in path)
                blocks.append(_as_before(where, given.get(path), categories))
        arrays: Any = jnp if is_traced((blocks, self)) else np
        exponents, shifts = arrays.asarray(self.exponents), arrays.asarray(self.shifts)
        scaled = arrays.ldexp(arrays.concatenate(blocks, axis=1), -exponents.astype(np.int32))
        return scaled - shifts[0] - shifts[1]

    def unscaled(self, encoded: Any) -> Any:
        """The features [rows, d] with their numbers in the table's own units."""
        arrays: Any = jnp if is_traced((encoded, self)) else np
        exponents, shifts = arrays.asarray(self.exponents), arrays.asarray(self.shifts)
        return arrays.ldexp(encoded + shifts[1] + shifts[0], exponents.astype(np.int32))


NO_COLUMNS = Encoding((), np.zeros(0), np.zeros((2, 0)))


def matrix(name: str, table: Any, n: int | None = None, *, lenient: bool = False) -> Any:
    """The matrix that `encode` gives."""
    return encode(name, table, n, lenient=lenient)[0]


def encode(
    name: str, table: Any, n: int | None = None, *, lenient: bool = False
) -> tuple[Any, Encoding]:
    """The features [rows, d] of a table, and their encoding. They are NumPy's unless it is traced.

    Args:
        name: what to call the table in an error message.
        table: an array, a data frame, a pytree of columns or a list of rows. Columns of JAX keys
            are skipped.
        n: how many rows it must have, if that is known.
        lenient: whether to skip columns that are neither numbers nor text, or else refuse them.
    """
    rows, parts = _parts(name, table, n, lenient)
    blocks, scalings = [np.zeros((rows, 0))], [np.zeros((2, 0))]
    columns: list[tuple[Path, Categories | None]] = []
    for part in parts:
        block, categories = part.values, None
        if isinstance(block, list):
            categories = _categories(part.where, block)
            block = _one_hot(block, categories)
        scaling = np.zeros((2, block.shape[1]))
        if categories is None and not is_traced(block):
            block, scaling = _rescaled(block)
        columns += [(path, categories) for path in part.paths]
        blocks.append(block)
        scalings.append(scaling)
    exponents, shifts = np.concatenate(scalings, axis=1)
    rounded = shifts.astype(np.float32).astype(float)
    arrays: Any = jnp if is_traced(blocks) else np
    encoding = Encoding(tuple(columns), exponents, np.stack([rounded, shifts - rounded]))
    return arrays.concatenate(blocks, axis=1, dtype=float), encoding


def _parts(name: str, table: Any, n: int | None, lenient: bool) -> tuple[int, list[_Part]]:
    """The number of rows, and the usable columns."""
    if hasattr(table, "columns"):  # a data frame
        table = {column: np.asarray(table[column]) for column in table.columns}
    parts: list[_Part] = []
    leaves = jax.tree.leaves_with_path(table, lambda x: isinstance(x, list | range))
    if not leaves:
        raise ValueError(f"{name} is empty")
    for keys, leaf in leaves:
        where, path = name + jax.tree_util.keystr(keys), tuple(map(_key, keys))
        if isinstance(leaf, list | range):
            leaf = jnp.asarray(leaf) if is_traced(leaf) else np.fromiter(leaf, object, len(leaf))
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        shape = leaf.shape
        if n is None and shape:
            n = shape[0]
        if shape[:1] != (n,) or not n:
            expected = f"there are {n} scenarios" if n else "needs a row for each scenario"
            raise ValueError(f"{where} has the shape {shape}, but {expected}")
        if not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            traced = is_traced(leaf)
            parts += [_numbers(where, path, leaf)] if traced else _read(where, path, leaf, lenient)
    return n or 0, parts


def _key(entry: Any) -> Any:
    """A step of a pytree's path as the name or the position that a row would have for it."""
    return next(getattr(entry, x) for x in ("key", "name", "idx") if hasattr(entry, x))


def length(table: Any) -> int:
    """The number of rows in a pytree of columns, or in a list."""
    return len(table if isinstance(table, list) else jax.tree.leaves(table)[0])


def named(rows: Any, names: tuple[Any, ...]) -> dict[Any, Any]:
    """The columns with these names, from a dict of columns or from a sequence of records."""
    by_row = np.ndim(rows) == 1 if hasattr(rows, "shape") else isinstance(rows, list)
    records = rows if by_row and not is_traced(rows) else [rows]
    parts = list(map(named_fields, records))
    known = dict.fromkeys(key for part in parts for key in part or ())
    for name in names:
        if name not in known:
            has = f"only {', '.join(map(str, known))}" if known else "since they have no names"
            raise ValueError(
                f"features names {name!r}, but the scenarios have no such column, {has}"
            )
    if by_row:
        return {name: [(part or {}).get(name) for part in parts] for name in names}
    return {name: (parts[0] or {})[name] for name in names}


def _read(name: str, path: Path, leaf: Any, lenient: bool) -> Iterator[_Part]:
    """The numbers and the texts in one column of the table, which may have fields of its own."""
    array = np.asarray(leaf)
    if array.dtype.kind in "mM":  # durations and dates
        array = np.where(np.isnat(array), np.nan, array.astype(np.int64))
    if array.dtype.kind in "biuf" or jax.dtypes.issubdtype(array.dtype, np.floating):
        yield _numbers(name, path, array.astype(float))
        return
    rows = [row.tolist() if hasattr(row, "tolist") else row for row in array.tolist()]
    present = [row for row in rows if not _is_missing(row)]
    fields = [named_fields(row) if named_fields(row) is not None else _items(row) for row in rows]
    if present and all(isinstance(row, str | bytes) for row in present):
        yield _Part([path], rows, name)
    elif any(part is not None for part in fields):
        for key in dict.fromkeys(key for part in fields for key in part or ()):
            column = np.fromiter(((part or {}).get(key) for part in fields), object, len(rows))
            yield from _read(f"{name}[{key!r}]", (*path, key), column, lenient)
    elif any(_number(row) is not None for row in present) or not (present or lenient):
        values = list(map(_number, rows))
        if None in values:
            raise _missing_error(name, values.index(None), rows[values.index(None)])
        yield _numbers(name, path, np.array(values))
    elif not lenient:
        raise TypeError(f"{name} must hold numbers or text, not {present[0]!r:.80}")


def _numbers(name: str, path: Path, array: Any) -> _Part:
    block = array.reshape(len(array), -1)
    if not is_traced(block) and not np.isfinite(block).all():
        row, column = np.argwhere(~np.isfinite(block))[0]
        where = f"{name}[:, {column}]" if block.shape[1] > 1 else name
        raise _missing_error(where, row, block[row, column].item())
    paths = [path] if array.ndim == 1 else [(*path, i) for i in range(block.shape[1])]
    return _Part(paths, block, name)


def _items(row: Any) -> dict[int, Any] | None:
    """The items of a list or a tuple by position, or None for anything else."""
    return dict(enumerate(row)) if isinstance(row, list | tuple) else None


def is_blank(value: Any) -> bool:
    """Whether a value is missing, or is empty text."""
    return _is_missing(value) or (isinstance(value, str) and not value)


def _is_missing(value: Any) -> bool:
    nan = isinstance(value, float | np.floating) and np.isnan(value)
    return value is None or nan or type(value).__name__ in ("NAType", "NaTType")


def _number(value: Any) -> float | None:
    """A real number, date or duration as a number, or None for anything else."""
    if _is_missing(value):
        return None
    if isinstance(value, datetime.datetime):
        return (value.replace(tzinfo=None) - datetime.datetime(1970, 1, 1)).total_seconds()
    if isinstance(value, datetime.date):
        return value.toordinal()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    real = isinstance(value, numbers.Number) and not isinstance(value, complex)
    return float(value) if real else None


def _categories(name: str, rows: list[Any]) -> Categories:
    """A value that occurs once, as in a column of names, says nothing of any other row."""
    counts = collections.Counter(row for row in rows if not _is_missing(row))
    common = tuple(text for text, count in counts.most_common(_MOST_CATEGORIES) if count > 1)
    if common and counts.total() < len(rows):
        first = list(map(_is_missing, rows)).index(True)
        raise _missing_error(name, first, rows[first])
    return Categories(common, complete=len(common) == len(counts))


def _one_hot(rows: list[Any], categories: Categories) -> np.ndarray:
    indicators = [[row == text for text in categories.common] for row in rows]
    return np.array(indicators, float).reshape(len(rows), -1)


def _rescaled(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale each column into [-1, 1], so that dates and extreme values survive float32.

    The factor is a power of two, which loses no bits. A column whose range is then under
    `_LEAST_RANGE` is also shifted to start at 0. The exponents and the shifts [2, columns] follow.
    """
    exponents = np.frexp(np.abs(block).max(axis=0))[1]
    block = np.ldexp(block, -exponents)
    shifts = np.where(np.ptp(block, axis=0) < _LEAST_RANGE, block.min(axis=0), 0)
    return block - shifts, np.stack([exponents, shifts])


def _as_before(name: str, values: Any, categories: Categories | None) -> Any:
    """A new column's block of the matrix, before it is rescaled."""
    if values is None:
        raise ValueError(f"{name} is missing, and the run had it as a feature")
    if isinstance(values, list) != (categories is not None):
        raise TypeError(f"{name} must hold {'text' if categories else 'numbers'}, as in the run")
    if categories is None:
        return values
    for row, text in enumerate(values):
        if _is_missing(text):
            raise _missing_error(name, row, text)
        if categories.complete and text not in categories.common:
            known = ", ".join(map(repr, categories.common))
            raise ValueError(f"{name} has {text!r:.40}, but the run saw only {known:.200}")
    return _one_hot(values, categories)


def _missing_error(name: str, row: int, value: Any) -> ValueError:
    return ValueError(
        f"{name} is not finite for scenario {row}, which has {value!r:.40}: fill in the missing "
        "value, or name the columns to use as the features"
    )
