"""The scenarios' inputs by name, as numbers for trees to split."""

import collections
import datetime
import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxocba._xla.tracing import is_traced
from jaxocba.core import columns, features
from jaxocba.core.problem import Problem
from jaxocba.loop.result import Result, leading

_MAX_CATEGORIES = 32  # Only the commonest levels of a text column get an indicator.


class Input(NamedTuple):
    """One column of the scenarios.

    Attributes:
        name: the column's name.
        values: [n] its numbers, or indices into `levels`. A missing value is NaN.
        levels: its texts from the commonest, or its dates from the earliest. None for numbers.
        ordered: whether the values have an order, as numbers and dates do.
    """

    name: str
    values: np.ndarray
    levels: list[str] | None
    ordered: bool

    def block(self) -> np.ndarray:
        """[n, columns] its part of the design matrix: its ranks, or an indicator for each level.

        Ranks stay distinct in the trees' float32, whatever the scale of the values.
        """
        if self.ordered:
            return np.unique(self.values, return_inverse=True)[1][:, None]
        return self.values[:, None] == np.arange(min(len(self.levels or ()), _MAX_CATEGORIES))


def weights(problem: Problem, result: Result) -> np.ndarray:
    """[n] the scenarios' weights, once it is clear that `result` is one run of `problem`."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be what estimate returns, not {type(result).__name__}")
    if np.ndim(result.value) or is_traced(result.value):
        raise ValueError("drivers and rules are for one run's result, outside jit and vmap")
    n = len(leading(problem, result)[0])
    return np.ones(n) if problem.weights is None else np.asarray(problem.weights, float)


def of(problem: Problem, result: Result, given: Any) -> dict[str, Input]:
    """The inputs that vary between scenarios. `given` is the argument `features` of `drivers`.

    By default, a column that holds the scenarios' weights is left out.
    """
    scenarios = problem.scenarios if result.scenarios is None else result.scenarios
    given = problem.features if given is None and isinstance(problem.features, tuple) else given
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple) and all(isinstance(name, str) for name in given):
        given = {x: _column(y) for x, y in features.named(scenarios, tuple(given)).items()}
    elif isinstance(given, dict) or hasattr(given, "columns"):
        given = {name: _column(given[name]) for name in getattr(given, "columns", given)}
    elif given is not None:
        given = {"feature": np.asarray(given)}
    table = columns.flat(columns.columns(scenarios if given is None else given))
    weights = None if problem.weights is None or given is not None else problem.weights.tolist()
    for name, column in table.items():
        if len(column) != len(result.exceeds):
            raise ValueError(
                f"{name} has {len(column):,} rows, but there are {len(result.exceeds):,} scenarios"
            )
    found = (_input(name, column) for name, column in table.items() if column != weights)
    return {x.name: x for x in found if x is not None and len(np.unique(x.values)) > 1}


def _column(values: Any) -> np.ndarray:
    return (
        np.fromiter(values, object, len(values)) if isinstance(values, list) else np.asarray(values)
    )


def _input(name: str, column: list[Any]) -> Input | None:
    """The column as an `Input`, or None if it is text in which no value repeats."""
    missing = [features.is_blank(x) for x in column]
    present = [x for x, blank in zip(column, missing, strict=True) if not blank]
    if all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in present):
        values = [np.nan if blank else x for x, blank in zip(column, missing, strict=True)]
        return Input(name, np.array(values, float), None, True)
    ordered = all(isinstance(x, datetime.date) for x in present)
    counts = collections.Counter(str(x) for x in present)
    # Text that occurs once, as in a column of names, says nothing of any other row.
    levels = sorted(counts) if ordered else [x for x, count in counts.most_common() if count > 1]
    places = {level: float(i) for i, level in enumerate(levels)}
    values = [places.get(str(x), np.nan) for x in column]
    return Input(name, np.array(values), levels, ordered) if levels else None
