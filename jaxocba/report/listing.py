"""The scenarios as the page lists them: all in its data, and a screenful at a time in its table."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxocba import wording
from jaxocba.core import columns
from jaxocba.core.problem import Problem
from jaxocba.loop.result import Result, leading
from jaxocba.report.rows import inputs

PAGE = 20  # The table shows this many rows at a time.
_MOST_INPUT_COLUMNS = 4  # If there are more inputs, the last of these columns holds all the rest.
_MOST_VALUES = 1_500_000  # A browser still loads this many values of inputs quickly.
_MOST_CHARACTERS = 200  # A longer text is cut short.


class Listing(NamedTuple):
    """The data of the page's table.

    Attributes:
        columns: each has a "name" and "values". If it has "levels", its values index those.
        across: how many of the first `columns` are shown separately. The rest share one column.
        left_out: how many inputs were dropped to keep the page small.
        n: the number of scenarios.
    """

    columns: list[dict[str, Any]]
    across: int
    left_out: int
    n: int

    def cells(self, row: int) -> list[str]:
        """The texts in one row of the table, which must agree with those that `table.js` makes."""
        texts = [
            x["levels"][x["values"][row]] if "levels" in x else _text(x["values"][row])
            for x in self.columns
        ]
        others = zip(self.columns[self.across :], texts[self.across :], strict=True)
        rest = ", ".join(f"{column['name']} = {text}" for column, text in others)
        return [*texts[: self.across], rest] if rest else texts[: self.across]


def listing(problem: Problem, result: Result, label: str, first: list[str]) -> Listing:
    """List the scenarios: the open ones first, and then by standard errors from the threshold.

    Inputs that are text come before those that are not. Within each kind, those in `first` lead.
    """
    (mean, error), words = leading(problem, result), result._question.measure.verdicts
    exceeds, settled, n = np.asarray(result.exceeds), np.asarray(result.settled), len(mean)
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.abs(mean - np.asarray(result.threshold)) / error if words.line else 0 * mean
    order = np.lexsort((distance, settled)).tolist()
    decimals = [None if (x := wording.places(e)) is None else min(x, 300) for e in error.tolist()]

    def column(name: str, values: Any, **more: Any) -> dict[str, Any]:
        values = values.tolist() if isinstance(values, np.ndarray) else values
        return {"name": name, "values": [_value(values[i]) for i in order], **more}

    def rounded_to_error(values: np.ndarray) -> list[float]:
        return [
            float(f"{x:.7g}") if d is None else round(x, d)
            for x, d in zip(values.tolist(), decimals, strict=True)
        ]

    own = columns.flat(inputs(problem, result))
    names = sorted(own, key=lambda x: (not isinstance(own[x][0], str), x not in first))
    kept = names[: max(_MOST_VALUES // n, 1)]
    across = kept if len(kept) <= _MOST_INPUT_COLUMNS else kept[: _MOST_INPUT_COLUMNS - 1]
    verdicts = [words.no, f"probably {words.no}", f"probably {words.yes}", words.yes]
    found = [
        column("No.", range(n)),
        *(column(name, columns.shortened(own[name])) for name in across),
    ]
    if problem.weights is not None:
        shares = problem.weights / problem.weights.sum()
        found.append(column("Probability", [float(f"{x:.3g}") for x in shares]))
    verdict = np.where(exceeds, 2 + settled, 1 - settled)  # the index into `verdicts`
    found += [
        column("Verdict", verdict, levels=verdicts),
        column(f"Expected {label}", rounded_to_error(mean)),
        column("Standard error", rounded_to_error(error)),
        column(
            "Leading decision", np.asarray(result.leader), levels=columns.labels(problem.decisions)
        ),
    ]
    if result.within_limits is not None:
        chance = result.within_limits[np.arange(n), result.leader]
        found.append(column("Chance that it meets the limits", chance.astype(float).round(2)))
    found.append(column("Samples", np.asarray(result.counts).sum(axis=1)))
    others = [column(name, columns.shortened(own[name])) for name in kept[len(across) :]]
    return Listing(found + others, len(found), len(names) - len(kept), n)


def _value(value: Any) -> Any:
    """A number where JSON and a browser keep it exactly, and otherwise text."""
    if isinstance(value, float) and math.isfinite(value):
        return float(columns.shown(value))
    if (
        isinstance(value, numbers.Integral)
        and not isinstance(value, bool)
        and abs(int(value)) < 2**53
    ):
        return int(value)
    text = str(value)
    return text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 1] + "…"


def _text(value: Any) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)
