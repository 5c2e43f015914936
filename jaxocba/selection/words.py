"""A `Selection` in words, for the command and the report."""

from typing import NamedTuple

import numpy as np

from jaxocba import wording
from jaxocba.core import columns
from jaxocba.core.problem import Problem
from jaxocba.selection.outcome import Selection
from jaxocba.wording import Output

_MOST_NAMED = 4  # designs in one sentence


class DesignRow(NamedTuple):
    """One design as a table shows it. `meets` is None without a limit."""

    number: int
    name: str
    cost: str
    value: str
    low: str
    high: str
    meets: str | None
    right: str


def names(problem: Problem) -> list[str]:
    """A short name for each design."""
    return columns.labels(problem.designs, "design")


def measure(selection: Selection, output: Output) -> str:
    """What is measured of each design, as a noun phrase with no article."""
    result = selection.result
    if result.measure is None:
        line = wording.threshold(result, output)
        return f"chance that the expected {output.label} exceeds {line}"
    if result.measure.level is None:
        return f"expected {output.label}"
    level = f"{100 * float(wording.in_full(result.measure.level)):.12g}%"
    return f"{result.measure.name} at {level} of the expected {output.label}"


def choice(problem: Problem, selection: Selection, output: Output) -> str:
    """The answer as a sentence."""
    if selection.design is None:
        subject = "No design" if selection.decided else "It seems that no design"
        if selection._goal.limit is None:
            return f"{subject} has a decision that meets the limits in enough scenarios."
        return f"{subject} brings the {measure(selection, output)} to {_limit(selection, output)}."
    name = names(problem)[selection.design]
    return f"Choose {name}." if selection.decided else f"The best choice so far is {name}."


def reason(problem: Problem, selection: Selection, output: Output) -> str:
    """Why that is the answer, and how sure it is."""
    what = measure(selection, output)
    sure = f"That is {chance(selection.probability)} certain."
    if selection._failed_check:
        sure = "How certain that is cannot be told."
    if selection.design is None:
        return f"{sure} The nearest design is {names(problem)[selection._focus]}."
    if selection._goal.limit is not None:
        return (
            f"It is the cheapest design for which the {what} is {_limit(selection, output)}. {sure}"
        )
    best, net = ("lowest", "plus") if problem.best == "min" else ("highest", "less")
    cost = f" {net} cost" if selection.cost.any() else ""
    return f"It is the design with the {best} {what}{cost}. {sure}"


def doubt(problem: Problem, selection: Selection) -> str | None:
    """What the runs leave open, or None if the choice is `decided`."""
    if selection.decided:
        return None
    rivals, labels = selection.contenders[1:], names(problem)
    if selection._failed_check:
        return "The runs do not bear out the statistical model that this choice rests on."
    named = ["that no design will do" if x is None else labels[x] for x in rivals[:_MOST_NAMED]]
    if len(rivals) > _MOST_NAMED:
        named.append(f"{len(rivals) - _MOST_NAMED} more")
    confidence = wording.confidence(selection.result)
    return f"At {confidence} confidence the runs do not rule out: {'; '.join(named)}."


def chance(probability: float) -> str:
    """A share of the posterior draws, which are too few to show less than 1%."""
    if not 0.01 <= probability <= 0.99:
        return "under 1%" if probability < 0.01 else "over 99%"
    return f"{100 * probability:.0f}%"


def rows(problem: Problem, selection: Selection, output: Output, most: int) -> list[DesignRow]:
    """The designs by cost. If they are over `most`, the likeliest and the nearest to the limit."""
    loss, labels = selection._goal.loss(selection.values), names(problem)
    distance = loss if selection._goal.limit is None else np.abs(loss)
    kept = np.lexsort((distance, -selection.probabilities))[:most]

    def shown(probability: float) -> str:
        return "unknown" if selection._failed_check else chance(probability)

    def row(d: int) -> DesignRow:
        low, high = selection.intervals[d]
        width = float(high - low) if low < high else 0.0
        value, low, high = (
            _amount(selection, float(x), width, output) for x in (selection.values[d], low, high)
        )
        return DesignRow(
            number=d,
            name=labels[d],
            cost=wording.rounded(selection.cost[d], None),
            value=value,
            low=low,
            high=high,
            meets=None if selection.meets is None else shown(selection.meets[d]),
            right=shown(selection.probabilities[d]),
        )

    return [row(d) for d in sorted(kept.tolist(), key=lambda d: (selection.cost[d], d))]


def _amount(selection: Selection, value: float, width: float, output: Output) -> str:
    if selection.result.measure is None:
        return wording.rough_percent(value, width)
    text = wording.rounded(value, wording.places(width))
    return output.amount(text) if np.isfinite(value) else text


def _limit(selection: Selection, output: Output) -> str:
    goal = selection._goal
    assert goal.limit is not None
    amount = output.amount(wording.in_full(goal.limit))
    if selection.result.measure is None:
        amount = f"{100 * goal.limit:.12g}%"
    return f"{amount} or {'more' if goal.at_most is None else 'less'}"
