"""A result in words, for the command, the report and a notebook."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxocba.core import limits
from jaxocba.core.precision import exact
from jaxocba.core.problem import Problem
from jaxocba.loop.result import Result, usable
from jaxocba.measures import is_selection
from jaxocba.measures.base import DecisionSummary, IntervalEstimate

_TOO_WIDE = 0.25  # With a wider interval for a probability, the budget is called too small.
_LEAST_WIDTH = 1e-6  # A narrower one comes of rounding.
_MOST_NAMED = 6  # decisions in one sentence


class Output(NamedTuple):
    """What the user calls the simulator's output."""

    label: str = "output"
    unit: str | None = None

    def amount(self, number: str) -> str:
        """The number with its unit. A currency's sign goes before the number."""
        if self.unit and self.unit in "$£€¥₹":
            sign = "-" if number.startswith("-") else ""
            return sign + self.unit + number.removeprefix("-")
        if not self.unit:
            return number
        return f"{number}%" if self.unit == "%" else f"{number} {self.unit}"

    def axis(self) -> str:
        """The label and the unit, as on the axis of a plot."""
        return self.label + (f" ({self.unit})" if self.unit else "")


PLAIN = Output()


def places(width: float) -> int | None:
    """The decimal places that show two significant digits of `width`, if 0 < width < inf."""
    return 1 - int(np.floor(np.log10(width))) if 0 < width < np.inf else None


def rounded(value: float, decimals: int | None) -> str:
    """`value` to `decimals` places, or to seven significant digits if that is None or extreme."""
    if not np.isfinite(value):
        return {"inf": "infinity", "-inf": "minus infinity"}.get(str(value), "unknown")
    if decimals is None or not -12 < decimals < 12:
        return f"{value:,.7g}"
    return f"{round(float(value), decimals) + 0.0:,.{max(decimals, 0)}f}"


def percent(value: float, width: float = 0.1) -> str:
    """A probability as a percentage, precise enough for an interval of this `width`.

    It gets more digits where it would otherwise round to 0% or to 100%.
    """
    edge = min(value, 1 - value)
    decimals = max(places(100 * width) or 0, places(100 * edge) or 0, 0)
    if width == 0 and decimals == 0:
        return f"{100 * value:.3g}%"
    return f"{100 * value:.{min(decimals, 8)}f}%"


def rough_percent(value: float, width: float) -> str:
    """A probability to the precision of an interval of this `width`, even if that makes it 0%."""
    if width < _LEAST_WIDTH:
        return f"{round(100 * value, 4):.3g}%"
    return f"{100 * value:.{max(places(100 * width) or 0, 0)}f}%"


def _width(result: Result) -> float:
    """The interval's width, or 0 if its ends differ only by rounding."""
    width = float(np.diff(result.interval)[0])
    rounding = np.finfo(np.float32).eps * abs(float(result.value)) if result.measure is None else 0
    return 0.0 if width <= rounding else width


def number(result: Result, value: float, output: Output = PLAIN) -> str:
    """A value of what was estimated, with enough digits to tell the interval's ends apart."""
    width = _width(result)
    if result.measure is None or is_selection(result.measure):
        return percent(value, width)
    text = rounded(value, places(width))
    return output.amount(text) if np.isfinite(value) else text


def sentence(result: Result, output: Output = PLAIN) -> str:
    """The answer, as a sentence for a lay reader."""
    measure, value = result._question.measure, number(result, float(result.value), output)
    return measure.sentence(output.label, value, threshold(result, output))


def threshold(result: Result, output: Output = PLAIN) -> str:
    """The threshold that the user gave, with its unit."""
    return output.amount(in_full(result._question.measure.threshold))


def in_full(value: Any) -> str:
    """A number that the user gave, with all its digits."""
    return f"{float(exact(value)):,}".removesuffix(".0")


def within_limits(problem: Problem, result: Result) -> str | None:
    """What the problem's limits are and in how many scenarios they bite, or None without any."""
    if not problem.limits:
        return None
    text = f"A decision counts only if {limits.words(problem.limits)}."
    if unmet := int((usable(result) <= 1 / 2).all(axis=1).sum()):
        text += (
            f" In {unmet:,} of the {len(result.leader):,} scenarios none is likely to, and a "
            "scenario with none counts as a failure."
        )
    return text


def confidence(result: Result) -> str:
    """The confidence level, as a percentage."""
    return f"{100 * float(exact(result.confidence)):.12g}%"


def interval(result: Result, output: Output = PLAIN) -> str:
    """The interval, with its level."""
    low, high = (number(result, float(end), output) for end in result.interval)
    return f"{confidence(result)} interval: {low} to {high}"


def pooled(result: Result, value: float) -> str:
    """The sentence for a `value` of `pooled_probability`."""
    return (
        f"Corrected for noise (the pooled estimate), the chance is {number(result, float(value))}."
    )


def scenarios(result: Result) -> str:
    """How many scenarios exceed, and how many verdicts are settled."""
    exceeds, settled = np.asarray(result.exceeds), np.asarray(result.settled)
    kind = "scenarios" if result.scenarios is None else "scenarios that were drawn"
    words = result._question.measure.verdicts
    event = " ".join(filter(None, (words.plural, words.line)))
    return (
        f"{exceeds.sum():,} of {len(exceeds):,} {kind} {event}. "
        f"The runs settle {np.sum(settled & exceeds):,} that do and {np.sum(settled & ~exceeds):,} "
        f"that do not, and leave {np.sum(~settled):,} open."
    )


def contenders(result: Result, summary: DecisionSummary) -> np.ndarray:
    """The decisions that may be the best one to take in all scenarios, from the least regret.

    A decision is ruled out if its interval for the mean, or for the regret, is wholly worse than
    another's. Only those compete that are feasible, and likely to meet the limits, everywhere.
    """
    everywhere = (usable(result) > 1 / 2).all(axis=0)
    orient = result._question.sense.orient
    means, losses = np.sort(orient(np.asarray(summary.mean.interval))), summary.regret.interval
    worse = means[:, 1] < np.max(means[:, 0], where=everywhere, initial=-np.inf)
    worse |= np.asarray(losses[:, 0]) > np.min(
        np.asarray(losses[:, 1]), where=everywhere, initial=np.inf
    )
    order = np.argsort(np.asarray(summary.regret.value), kind="stable")
    return order[(everywhere & ~worse)[order]]


def choice(result: Result, summary: DecisionSummary, labels: list[str]) -> str:
    """What the samples say of the best decision for one who does not know the scenario."""
    found = [labels[j] for j in contenders(result, summary)]
    start = "If one decision must serve all scenarios,"
    if len(found) < 2:
        return f"{start} the best is: {found[0]}." if found else "No decision serves all scenarios."
    rivals = "; ".join(found[1:]) if len(found) < 5 else f"{len(found) - 1} others"
    return (
        f"{start} the runs do not show which is best. In the lead: {found[0]}. "
        f"Not ruled out: {rivals}."
    )


def own_risk(result: Result, risk: IntervalEstimate, label: str, output: Output) -> str:
    """One decision's `risk` if it is always taken, against that with the best one each time."""
    width = float(risk.interval[1] - risk.interval[0])
    value, low, high = (rough_percent(float(x), width) for x in (risk.value, *risk.interval))
    return (
        f"With {label} in every scenario, the chance that the expected {output.label} exceeds "
        f"{threshold(result, output)} is {value} ({low} to {high}), against "
        f"{number(result, float(result.value))} with the best decision for each."
    )


def selected(result: Result, labels: list[str]) -> str:
    """In how many scenarios each decision is the leader, from the commonest."""
    counts = np.bincount(np.asarray(result.leader), minlength=len(labels))
    order = [j for j in np.argsort(-counts, kind="stable") if counts[j]]
    parts = [f"{labels[j]} ({counts[j]:,})" for j in order[:_MOST_NAMED]]
    if len(order) > _MOST_NAMED:
        parts.append(f"others ({counts[order[_MOST_NAMED:]].sum():,})")
    return f"The selected decisions, with their numbers of scenarios: {'; '.join(parts)}."


def goal(result: Result) -> float | None:
    """The next width to aim at: the tolerance if that was missed, or else half the present one."""
    width = _width(result)
    if not 0 < width < np.inf:
        return None
    missed = result.converged is not None and not result.converged
    return float(result._question.tolerance) if missed else float(f"{width / 2:.2g}")


def forecast(result: Result) -> str | None:
    """A sentence on how many runs it would take to reach the `goal`, or None if that is unknown."""
    if (width := goal(result)) is None:
        return None
    samples, seconds = result.forecast(width)
    if samples == np.inf:
        return None
    time = f", or {duration(seconds)} more" if seconds else ""
    aim = (
        "To meet the tolerance"
        if result.converged is not None and not result.converged
        else "To halve the interval"
    )
    return f"{aim}, expect about {float(f'{samples:.2g}'):,.0f} runs of the model in all{time}."


def duration(seconds: float) -> str:
    """A duration to two significant digits, in a unit that suits it."""
    units = ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1)
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), units[-1])
    amount = float(f"{seconds / size:.2g}")
    return "1 second" if amount == 1 else f"{amount:,g} {name}"


def cautions(texts: Iterable[str]) -> list[str]:
    """The cautions as sentences. They are not capitalised, since many begin with a file's name."""
    return [f"Caution: {text.removesuffix('.')}." for text in texts]


def doubts(result: Result) -> list[str]:
    """The result's cautions, and its `shortfall` if it has one."""
    found = cautions(result.cautions)
    if small := shortfall(result):
        found.append(small)
    return found


def warning(result: Result) -> str | None:
    """All the `doubts` as one text, or None."""
    return " ".join(doubts(result)) or None


def shortfall(result: Result) -> str | None:
    """Why the budget was too small, if it was."""
    width = float(np.diff(result.interval)[0])
    start = "The budget was too small:"
    if result.converged is not None:
        if result.converged:
            return None
        return f"{start} it ran out with the interval {width:.3g} wide, short of the tolerance."
    if result.measure is not None:
        return None if width < np.inf else f"{start} the runs do not bound the answer."
    if width <= _TOO_WIDE:
        return None
    return f"{start} the interval is {100 * width:.3g} points wide, so the estimate may be far off."
